"""Runs on gloo ranks. All see the same batches, so that a mean over them is exact, and one process is the reference."""

import os
import sys
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from hybrid_opt import RotatedAdam

KINDS = {"AdamW": torch.optim.AdamW, "RotatedAdam": RotatedAdam}


def begin(kind, spread):
    """Uneven shards, an empty one, whole and truncated frames, and two matrices of one shape."""
    torch.manual_seed(0)
    layers = [nn.Linear(*pair) for pair in ((7, 65), (65, 65), (65, 65), (65, 1))]
    model = spread(nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh()))))
    return model, KINDS[kind](model.parameters(), weight_decay=0.1)


def sharded(model):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def train(model, optimizer, steps):
    for step in steps:
        x = torch.randn(16, 7, generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        (model(x) - x[:, :1].sin()).square().mean().backward()
        optimizer.step()
    return torch.cat([getattr(param, "full_tensor", param.detach)().detach().flatten() for param in model.parameters()])


def parts(model, optimizer, **options):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, **options), strict=True))


def resumed(kind, spread, stored=None, **options):
    model, optimizer = begin(kind, spread)
    if stored is None:
        checkpoint.load(stored := parts(model, optimizer), checkpoint_id=kind)
    set_model_state_dict(model, stored["model"], **options)
    set_optimizer_state_dict(model, optimizer, stored["optimizer"], **options)
    return train(model, optimizer, range(5, 10))


def run(kind):
    found = {"ddp": train(*begin(kind, nn.parallel.DistributedDataParallel), range(10))}
    train(*(pair := begin(kind, sharded)), range(5))
    checkpoint.save(parts(*pair), checkpoint_id=kind)
    whole = parts(*pair, options=StateDictOptions(full_state_dict=True, cpu_offload=True))
    torch.save(whole, path := f"whole{dist.get_rank()}.pt")
    spreading = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    return found | {
        "sharded": train(*pair, range(5, 10)),
        "resumed": resumed(kind, sharded),
        "resumed without shards": resumed(kind, lambda model: model),
        "resumed from a whole state": resumed(kind, sharded, torch.load(path), options=spreading),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", rank=int(os.environ["LOCAL_RANK"]), world_size=int(os.environ["RANKS"]), timeout=timedelta(seconds=60)
    )
    torch.save({kind: run(kind) for kind in sys.argv[1:]}, f"rank{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
