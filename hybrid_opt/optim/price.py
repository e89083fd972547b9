"""What RotatedAdam's step costs at each rank, for callers that choose the rank by its price."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.frames import frame_seconds
from hybrid_opt.optim.rates import is_matrix
from hybrid_opt.optim.stack import RANK, REFRESH_INTERVAL, SPIKES, in_stacks, side_rank

_RANKS = (RANK, 16, 8, 4)
# In Adam steps, the most that the least rank may cost.
_MOST_COST = 2.0


def plan(params: Sequence[Tensor], step_seconds: float, rank_cost: float = 0.25) -> tuple[list[int], float]:
    """Each parameter's rank, or 0 for no frames, and the cost of a step.

    `step_seconds` is the cost of Adam's, and ranks above the least may add `rank_cost` times that.
    """
    plain = sum(cost.seconds(calls=1, elements=16 * p.numel(), dtype=_dtype(p)) for p in params)
    host = torch.device("cpu")
    framed = in_stacks((i, (p.dtype, p.shape), p.numel(), host) for i, p in enumerate(params) if is_matrix(p.shape))
    framed.sort(key=lambda stack: _frames_seconds(params[stack[0]], len(stack), _RANKS[-1]))

    def price(rank: int) -> float:
        return sum(_frames_seconds(params[stack[0]], len(stack), rank) for stack in framed)

    while framed and price(_RANKS[-1]) > _MOST_COST * step_seconds:
        framed.pop()
    rank = next(rank for rank in _RANKS if price(rank) <= price(_RANKS[-1]) + rank_cost * step_seconds)
    turned = {position for stack in framed for position in stack}
    return [rank * (i in turned) for i in range(len(params))], cost.seconds(calls=30) + plain + price(rank)


def _frames_seconds(param: Tensor, count: int, rank: int) -> float:
    """For a stack of `count` like it."""
    shape, dtype, size = (len(param), param.numel() // len(param)), _dtype(param), count * param.numel()
    sides = [frame_seconds(count, m, n, side_rank(m, n, rank), dtype) for m, n in (shape, shape[::-1]) if m > 1]
    masking = cost.seconds(calls=5, elements=5 * size, dtype=dtype)
    decay = cost.seconds(calls=17, elements=5 * size, dtype=dtype)
    spikes = cost.seconds(calls=16, elements=7 * size, flops=8 * SPIKES * size, dtype=dtype) * (min(shape) > 1)
    return masking + decay + spikes + sum(step + (step + refresh) / REFRESH_INTERVAL for step, refresh in sides)


def _dtype(param: Tensor) -> torch.dtype:
    return torch.promote_types(param.dtype, torch.float32)
