"""Undoing the damage of a plateau.

On its way to a constant prediction, Adam pushes hidden units into saturation, and no local step brings them back
quickly. But a constant needs only the output bias. The first weights with that bias have the same loss, and live units.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import flatten, visiting
from hybrid_opt.remedies.protocol import Problem, Proposal, Terms


@dataclass
class RestartState:
    """The weights at step 0, on the CPU, for as long as they may be wanted."""

    weights: Tensor | None = None


class Restart:
    """Its one step opens a phase: to the first weights, with the last layer's bias set to give today's mean output."""

    name, terms = "restart", Terms()

    def __init__(self, state: RestartState) -> None:
        self.state = state

    def applies(self, problem: Problem) -> bool:
        return self.state.weights is not None and not problem.exact

    def step(self, objective: Objective) -> Proposal:
        return Proposal.between(flatten(objective.params), self._rewound(objective))

    def retreat(self) -> None:
        self.state.weights = None

    def _rewound(self, objective: Objective) -> Tensor | None:
        position, present = _last_layer(objective)
        if self.state.weights is None or not objective.ranks.same(position) or position < 0:
            return None
        point = self.state.weights.to(objective.params[0].device, copy=True)
        with visiting(objective.params, point):
            position_then, then = _last_layer(objective)
        if not objective.ranks.all(position_then == position):
            return None
        parts = point.split([param.numel() for param in objective.params])
        parts[position].add_(objective.ranks.mean(present - then))
        return point


def _last_layer(objective: Objective) -> tuple[int, Tensor]:
    """The position of its bias, or −1, and each unit's mean output."""
    layers = objective.autograd(find_layers=True).trace.layers
    if not layers or layers[-1].bias is None:
        return -1, torch.empty(0)
    outputs = [
        call.output.detach().movedim(-1 if call.function is functional.linear else -3, 0) for call in layers[-1].calls
    ]
    return layers[-1].bias, torch.cat([output.reshape(len(output), -1) for output in outputs], dim=1).mean(1)
