"""Plain loops on two gloo ranks, under DDP itself, Fabric and Accelerate, and a Trainer of transformers."""

import os

import torch
import torch.distributed as dist
from accelerate import Accelerator
from lightning.fabric import Fabric
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from hybrid_opt import Hybrid
from tests.hosts.test_loop import Stalling
from tests.hosts.test_transformers import trained
from tests.loops import Task, lesson
from tests.oracles import vector
from tests.policy.test_race import Scales


def run(kind, mode, wrap, backward=torch.Tensor.backward, steps=90):
    task = kind(data=kind.data[dist.get_rank() :: 2] * 2, held_out=lesson(64, seed=3 + dist.get_rank()))
    start, (model, optimizer) = task.score(), wrap(task)
    hybrid = Hybrid(model, optimizer, task.loss, mode, total_steps=1000, validate=task.validate)
    for step, batch in enumerate(task.data[:steps]):
        backward(hybrid.loss(batch))
        optimizer.step()
        optimizer.zero_grad()
        if step % 30 == 0:
            hybrid.validate()
        if step == 60 and dist.get_rank() == 0:
            hybrid.state_dict()
    hybrid.finish()
    whole = [param.full_tensor() if isinstance(param, DTensor) else param for param in task.model.parameters()]
    return {
        "weights": vector(whole),
        "summary": hybrid.summary(),
        "gain": start / task.score(),
        "winner": hybrid.winner,
    }


def sharded(task):
    fully_shard(task.model)
    return task.model, task.make_optimizer(task.model.parameters())


def zero(task):
    options = {"lr": 1e-4, "parameters_as_bucket_view": True}
    optimizer = ZeroRedundancyOptimizer(task.model.parameters(), torch.optim.Adam, **options)
    return DistributedDataParallel(task.model), optimizer


def main():
    torch.set_num_threads(1)
    rank = os.environ["LOCAL_RANK"]
    os.environ.update(RANK=rank, WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    accelerator, fabric = Accelerator(cpu=True), Fabric(accelerator="cpu", strategy="ddp", devices=2)
    fabric.launch()
    results = {
        "ddp": run(Stalling, "auto", lambda task: (DistributedDataParallel(task.model), task.optimizer)),
        "fabric": run(Task, "fast", lambda task: fabric.setup(task.model, task.optimizer), fabric.backward),
        "accelerate": run(
            Task, "fast", lambda task: accelerator.prepare(task.model, task.optimizer), accelerator.backward
        ),
        "zero": run(Scales, "fast", zero, steps=100),
        "fully_shard": run(Task, "fast", sharded, steps=70),
    }
    trainer = trained("fast", max_steps=30, save_strategy="steps", save_steps=20, logging_steps=10)
    results["transformers"] = {"weights": vector(trainer.model.parameters()), "summary": trainer.hybrid.summary()}
    torch.save(results, f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
