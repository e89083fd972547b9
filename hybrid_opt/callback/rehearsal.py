"""How much of its usual step the optimizer can take safely, found before it takes any."""

import math

from torch import Tensor

from hybrid_opt.callback.optimizers import Optimizers, follows_sizes
from hybrid_opt.callback.session import Session
from hybrid_opt.curvature.vectors import flatten, leaf_of, unflatten
from hybrid_opt.policy.constants import LEAST_SCALE, SAFE_RISE


def safe_scale(session: Session, optimizers: Optimizers, exact: bool, most: float) -> float:
    """The largest power of two, up to `most`, at which the curvature along a step leaves the loss about where it is."""
    origin, step, scale = flatten(session.params), _usual_step(session, optimizers), most
    batches, level = session.judges(1 if exact else 2)
    allowed = SAFE_RISE * abs(level - session.floor)
    while scale > LEAST_SCALE:
        rise = sum(session.mean_losses([origin + scale * step, origin - scale * step], batches)) / 2 - level
        if rise <= allowed:
            break
        # The rise goes with the square of the step.
        halvings = math.log2(rise / allowed) / 2 if allowed and math.isfinite(rise) else 4
        scale /= 2 ** min(max(math.ceil(halvings), 1), 8)
    return scale


def _usual_step(session: Session, optimizers: Optimizers) -> Tensor:
    """An adaptive step can grow to the rate itself in every entry, however small its moments keep it now."""
    owners = {param: (group, member) for param, group, member in optimizers.entries()}
    parts = []
    for param, gradient in zip(session.params, unflatten(session.gradient(), session.params), strict=True):
        group, member = owners[leaf_of(param)]
        rate = float(group.get("lr") or 0.0)
        parts.append(rate * (gradient if follows_sizes(member) else gradient.sign()))
    return flatten(parts)
