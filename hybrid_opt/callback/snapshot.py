"""The last good weights, with the buffers and optimizer state that belong to them."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_opt.callback.optimizers import Optimizers
from hybrid_opt.curvature.vectors import assign, flatten


@dataclass
class Snapshot:
    weights: Tensor
    # Running statistics follow the weights. Other buffers, such as counters, are not ours to turn back.
    statistics: list[Tensor]
    optimizer: list[dict[str, Any]]


def take(model: nn.Module, params: list[Tensor], optimizers: Optimizers | None = None) -> Snapshot:
    owners = {param: member for param, _, member in optimizers.entries()} if optimizers else {}
    states = [copy.deepcopy(owners[param].state.get(param, {})) for param in params if owners]
    return Snapshot(flatten(params), [buffer.clone() for buffer in _statistics(model)], states)


@torch.no_grad()
def restore(snapshot: Snapshot, model: nn.Module, params: list[Tensor], optimizers: Optimizers | None = None) -> None:
    assign(params, snapshot.weights)
    for buffer, statistic in zip(_statistics(model), snapshot.statistics, strict=True):
        buffer.copy_(statistic)
    owners = {param: member for param, _, member in optimizers.entries()} if optimizers else {}
    for param, saved in zip(params, snapshot.optimizer, strict=True) if owners else ():
        live, state = owners[param].state.get(param, {}), copy.deepcopy(saved)
        # A checkpoint loads onto the CPU, and the optimizer knows best where each entry belongs.
        for name, value in state.items():
            if isinstance(value, Tensor) and isinstance(live.get(name), Tensor):
                state[name] = value.to(live[name].device)
        owners[param].state[param] = state


def _statistics(model: nn.Module) -> list[Tensor]:
    return [buffer for name, buffer in model.named_buffers() if name.endswith(("running_mean", "running_var"))]
