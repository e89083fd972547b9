"""Fast mode under FSDP2 on CPU ranks: the callback's memory, the bytes sent for a step, and the gain that is kept."""

import argparse
import itertools
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.distributed.fsdp import fully_shard

from benchmarks.ordinary.networks import LanguageModel
from benchmarks.ordinary.run import Run, fit
from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization, RotatedAdam
from hybrid_opt.tasks.transformer import Decoder, window_sums

# Of each exchange's arguments, the bytes that this rank sends to the others.
_SENT = {
    "all_gather_single": lambda ranks, output_tensor, input_tensor, **_: (ranks - 1) * input_tensor.nbytes,
    "reduce_scatter_single": lambda ranks, output, input, **_: (ranks - 1) * output.nbytes,
    "all_to_all_single": lambda ranks, out, sent, _, counts, **__: (
        sent.nbytes - counts[dist.get_rank()] * sent.itemsize
    ),
    "all_reduce": lambda ranks, tensor, *_, **__: 2 * (ranks - 1) / ranks * tensor.nbytes,
}


def shard(module: Any) -> None:
    """Each member of a list of layers, and then the rest."""
    network, mesh = module.network, module.device_mesh["data_parallel"]
    for part in (
        *(part for layers in network.modules() if isinstance(layers, nn.ModuleList) for part in layers),
        network,
    ):
        fully_shard(part, mesh=mesh)


def trainer_options(ranks: int) -> dict[str, Any]:
    strategy = ModelParallelStrategy(ranks, 1, process_group_backend="gloo")
    strategy.cluster_environment = LightningEnvironment()
    return {"strategy": strategy, "devices": ranks}


class Large(lightning.LightningModule):
    """22M parameters."""

    configure_model = shard

    def __init__(self) -> None:
        super().__init__()
        self.network = Decoder(18, 16, 512, 7, heads=8)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]).mT, batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 1e-5)


class Meter(lightning.Callback):
    """Stops at a rotated step after the first trial, with no replay beside it."""

    def __init__(self, callback: HybridOptimization, sent: Counter[str]) -> None:
        self.callback, self.sent, self.found = callback, sent, {"in a trial": 0.0}
        self.has_replayed = False

    def on_train_start(self, trainer: lightning.Trainer, module: Large) -> None:
        def note(*_: Any) -> None:
            # A replay mutes the module's `log`.
            self.has_replayed |= "log" in vars(module)

        module.network.register_forward_pre_hook(note)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Large, *args: Any) -> None:
        stored, sizes = self.callback.state_dict(), dict[int, int]()
        apply_to_collection(stored, Tensor, lambda tensor: sizes.update({tensor.data_ptr(): tensor.nbytes}))
        copies = sum(sizes.values()) / (weights := sum(param.numel() * param.itemsize for param in module.parameters()))
        has_exchanged = "all_to_all_single" in self.sent or trainer.world_size == 1
        if stored["scratch"]["trial"]:
            self.found["in a trial"] = max(self.found["in a trial"], copies)
        elif self.callback.trials and has_exchanged and not self.has_replayed:
            self.found |= {"between trials": copies} | {name: count / weights for name, count in self.sent.items()}
            trainer.should_stop = True
        self.sent.clear()
        self.has_replayed = False


@contextmanager
def counting(ranks: int) -> Iterator[Counter[str]]:
    sent = Counter[str]()

    def counted(name: str, exchange: Any) -> Any:
        return lambda *args, **kwargs: (
            sent.update({name: _SENT[name](ranks, *args, **kwargs)}) or exchange(*args, **kwargs)
        )

    with ExitStack() as stack:
        for name in _SENT:
            stack.enter_context(mock.patch.object(dist, name, counted(name, getattr(dist, name))))
        yield sent


def memory(ranks: int, folder: Path) -> dict[str, Any]:
    """In multiples of the whole model's bytes, on the rank that has most."""
    torch.manual_seed(0)
    module, callback, generator = Large(), HybridOptimization("fast"), torch.Generator().manual_seed(0)
    data = torch.utils.data.DataLoader([window_sums(4, generator) for _ in range(400)], batch_size=None)
    with counting(ranks) as sent:
        meter = Meter(callback, sent)
        lightning.Trainer(callbacks=[callback, meter], max_steps=60, **QUIET, **trainer_options(ranks)).fit(
            module, data
        )
    everyone: list[Any] = [None] * ranks
    dist.all_gather_object(everyone, meter.found)
    return {name: round(max(found[name] for found in everyone), 6) for name in meter.found}


def language(ranks: int, folder: Path) -> dict[str, Any]:
    """The ranks share each of the recipe's batches, so the losses compare with those of one process."""
    rows = {
        method: [
            fit(Run("language", method, seed=seed), folder, spread=shard, **trainer_options(ranks)) for seed in range(3)
        ]
        for method in ("recipe", "fast")
    }
    return {method: [row["loss"] for row in found] for method, found in rows.items()}


def division(ranks: int, folder: Path) -> dict[str, Any]:
    """Would owners pay under DDP? Milliseconds for a step in which each rank rotates all matrices, or only its own."""
    dist.init_process_group("gloo", rank=(rank := int(os.environ["LOCAL_RANK"])), world_size=ranks)
    found = {}
    for name, network in (("0.1M", LanguageModel()), ("1.3M", LanguageModel(160, 4))):
        model, batch = nn.parallel.DistributedDataParallel(network), torch.randint(128, (2, 24 // ranks, 64))
        params = list(network.parameters())
        by_size = sorted(range(len(params)), key=lambda i: params[i].numel())
        shares = [by_size[owner::ranks] for owner in range(ranks)]
        optimizers = [RotatedAdam([params[i] for i in own], lr=1e-4) for own in (by_size, shares[rank])]
        times: dict[str, list[float]] = {"all": [], "own": []}
        for _, (way, optimizer) in itertools.product(range(8), zip(times, optimizers, strict=True)):
            started = time.perf_counter()
            for _ in range(10):
                model(*batch).backward()
                optimizer.step()
                for owner, share in enumerate(shares * (way == "own")):
                    dist.broadcast(torch.cat([params[i].detach().flatten() for i in share]), owner)
                model.zero_grad()
            times[way].append(100 * (time.perf_counter() - started))
        ratios = sorted(own / whole for whole, own in zip(times["all"][1:], times["own"][1:], strict=True))
        found[name] = {way: round(statistics.median(spans), 1) for way, spans in times.items()}
        found[name]["ratios"] = [round(ratio, 2) for ratio in ratios]
    return found


_MEASURES = {"memory": memory, "language": language, "division": division}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sharded", description=__doc__)
    parser.add_argument("measure", choices=_MEASURES)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--data", type=Path, help="the folder of data sets, for language")
    options = parser.parse_args()
    if "LOCAL_RANK" not in os.environ:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "benchmarks.sharded", *sys.argv[1:]]
        ranks = [
            subprocess.Popen(command, env=os.environ | shared | {"LOCAL_RANK": str(i)}) for i in range(options.ranks)
        ]
        raise SystemExit(max(abs(rank.wait()) for rank in ranks))
    found = _MEASURES[options.measure](options.ranks, options.data)
    if dist.get_rank() == 0:
        print(json.dumps({"ranks": options.ranks} | found))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
