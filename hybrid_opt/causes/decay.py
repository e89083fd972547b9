"""Weight decay that outweighs the gradient."""

import math
import statistics

from hybrid_opt.causes.cause import WEIGHT_DECAY, Cause, Cure, Doubt
from hybrid_opt.curvature.vectors import stacked
from hybrid_opt.runtime.optimizers import Optimizers, is_trainable

# An adaptive step's usual length in each entry, as a share of the learning rate.
_ADAPTIVE_STEP = 0.3


def decay_pull(optimizers: Optimizers, gradient_norm: float) -> float:
    """The decay's part of a step, over the gradient's."""
    decayed = [
        (p, one["weight_decay"]) for p, one, _ in optimizers.entries() if one.get("weight_decay") and is_trainable(p)
    ]
    if not decayed:
        return 0.0
    norms, coupled = (
        stacked([param.detach().norm().float() for param, _ in decayed]).tolist(),
        optimizers.coupled_decay(),
    )
    pulls = [(param, rate * norm) for (param, rate), norm in zip(decayed, norms, strict=True)]
    added = math.hypot(*(pull for param, pull in pulls if param in coupled))
    shrinking = [pull / math.sqrt(param.numel()) for param, pull in pulls if param not in coupled and param.ndim > 1]
    return max(
        added / gradient_norm if gradient_norm > 0 else math.inf if added else 0.0,
        statistics.median(shrinking or [0]) / _ADAPTIVE_STEP,
    )


def strong_decay(optimizers: Optimizers, pull: float) -> Doubt:
    decay = max(group.get("weight_decay") or 0.0 for group in optimizers.groups)
    seen = f"A weight decay of {decay:g} pulls on the weights {pull:.2g} times as hard as a batch's gradient."
    advice = f"Try `weight_decay=0`, and then at most {decay / 100:.1g}."
    return Cause(WEIGHT_DECAY, optimizers.name, seen, advice), Cure(decays=False)
