"""Undoing the damage of a plateau.

On its way to a constant prediction, Adam pushes hidden units into saturation, and no local step brings them back
quickly. But a constant needs only the output bias. The first weights with that bias have the same loss, and live units.
"""

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import visiting


def rewound(objective: Objective, first_weights: Tensor) -> Tensor | None:
    """`first_weights`, with the last layer's bias set to give its present mean output. None if it has no bias."""
    position, present = _last_layer(objective)
    if not objective.ranks.same(position) or position < 0:
        return None
    point = first_weights.to(objective.params[0].device, copy=True)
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
