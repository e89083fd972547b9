"""Would owners pay under DDP? Each rank rotates all matrices, or only its own, with the exchanges that this needs."""

import itertools
import statistics
import time
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from benchmarks.ordinary.networks import LanguageModel
from hybrid_opt.curvature import cost
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.shards import Owners
from hybrid_opt.solver.rotation import Rotation, RotationState, plan

# Ten steps hold one refresh of each frame. The first round warms up.
_STEPS, _ROUNDS = 10, 8
# As in fast mode.
_RANK_COST = 0.75


class Replicas(Owners):
    """Every rank has the whole gradients already, so only the steps travel."""

    def __init__(self, params: Sequence[Tensor], ranks: Ranks) -> None:
        self._params, self.ranks, self._group, self.count, self.index = params, ranks, None, ranks.count, ranks.index

    def gather(self, parts: dict[int, Tensor], owners: dict[int, int]) -> dict[int, Tensor]:
        return {i: part for i, part in parts.items() if owners.get(i, self.index) == self.index}


def step_times(network: nn.Module, ranks: Ranks) -> dict[str, Any]:
    model, batch = nn.parallel.DistributedDataParallel(network), torch.randint(128, (2, 24 // ranks.count, 64))
    with cost.metering() as reading:
        torch.autograd.grad(network(*batch), params := list(network.parameters()))
    planned = plan(params, reading.seconds, _RANK_COST)[0]
    ways = {
        way: Rotation(RotationState(planned), torch.Generator(), owners)
        for way, owners in (("all", None), ("own", Replicas(params, ranks)))
    }
    times: dict[str, list[float]] = {way: [] for way in ways}
    for _, way in itertools.product(range(_ROUNDS), ways):
        started = time.perf_counter()
        for _ in range(_STEPS):
            model(*batch).backward()
            if way == "own":
                ranks.agree()
            ways[way].directions({i: param.grad for i, param in enumerate(params)})
            model.zero_grad()
        times[way].append(1000 * (time.perf_counter() - started) / _STEPS)
    ratios = sorted(own / whole for whole, own in zip(times["all"][1:], times["own"][1:], strict=True))
    found = {f"{way}, ms": round(statistics.median(spans), 1) for way, spans in times.items()}
    return found | {"ratios": [round(ratio, 2) for ratio in ratios]}


def division(rank: int, count: int) -> dict[str, Any]:
    dist.init_process_group("gloo", rank=rank, world_size=count)
    networks = {"0.1M": LanguageModel(), "1.3M": LanguageModel(160, 4)}
    return {name: step_times(network, Ranks(torch.device("cpu"))) for name, network in networks.items()}
