"""How much of its usual step the optimizer can take safely, found before it takes any."""

import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.session import Session
from hybrid_opt.curvature.vectors import flatten, unflatten
from hybrid_opt.policy.constants import LEAST_SCALE, SAFE_RISE


def safe_scale(session: Session, optimizer: Optimizer, exact: bool, most: float) -> float:
    """The largest power of two, up to `most`, at which the curvature along a step leaves the loss about where it is."""
    origin, step, scale = flatten(session.params), _usual_step(session, optimizer), most
    batches, level = session.judges(1 if exact else 2)
    while scale > LEAST_SCALE:
        rise = sum(session.mean_losses([origin + scale * step, origin - scale * step], batches)) / 2 - level
        if rise <= SAFE_RISE * abs(level):
            break
        # The rise goes with the square of the step.
        halvings = math.log2(rise / (SAFE_RISE * abs(level))) / 2 if level and math.isfinite(rise) else 4
        scale /= 2 ** min(max(math.ceil(halvings), 1), 8)
    return scale


def _usual_step(session: Session, optimizer: Optimizer) -> Tensor:
    """An adaptive step can grow to the rate itself in every entry, however small its moments keep it now."""
    groups = {param: group for group in optimizer.param_groups for param in group["params"]}
    parts = []
    for param, gradient in zip(session.params, unflatten(session.gradient(), session.params), strict=True):
        rate = float(groups[param].get("lr") or 0.0)
        parts.append(rate * (gradient if isinstance(optimizer, torch.optim.SGD) else gradient.sign()))
    return flatten(parts)
