"""Adam's update in the leading eigenvectors of each weight matrix's gradients: SOAP's idea (Vyas et al.), truncated.

It takes the gradients that training has computed anyway, so it needs no replay and no second derivative.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.frames import Frame, frame_seconds
from hybrid_opt.formats import moved

# One memory for the mean and the square bounds every entry of the update by 1.
_MEMORY = 0.95
_REFRESH_INTERVAL = 10
_RANKS = (64, 32, 16, 8, 4)
# In Adam steps: what ranks above the least may add, and the most that the least may cost.
_RANK_COST, _MOST_COST = 0.25, 2.0
# The rate that suits these steps is this share of 1 / √fan-in, the size of weights that keep a signal's scale. Far
# larger weights, as sigmoids need, get the second share of their own size.
_NATURAL_RATE, _LEAST_SHARE, _LARGEST_GAIN = 0.1, 0.035, 5.0
# A few inputs do not make a large step safe.
_LEAST_FAN_IN = 32


@dataclass
class Moments:
    """Of one parameter, as a matrix. `mean` and `square` are in the frames, and `reach` is not."""

    mean: Tensor
    square: Tensor
    # Zero where no gradient has come lately. A rotation must not move those entries.
    reach: Tensor | None
    left: Frame | None
    right: Frame | None
    count: int = 0

    def into(self, matrix: Tensor, observe: bool = False) -> Tensor:
        for frame in (self.left, self.right):
            turned = frame.into(matrix) if frame else matrix
            if frame and observe:
                frame.observe(matrix, turned)
            matrix = turned.T
        return matrix

    def out_of(self, matrix: Tensor) -> Tensor:
        for frame in (self.left, self.right):
            matrix = (frame.out_of(matrix) if frame else matrix).T
        return matrix

    def refresh(self) -> None:
        mean = self.out_of(self.mean)
        for frame in filter(None, (self.left, self.right)):
            frame.refresh()
        self.mean.copy_(self.into(mean))
        if self.reach is not None:
            # Fifty steps without a gradient take it to zero.
            self.reach.mul_(torch.finfo(self.reach.dtype).tiny ** 0.2)


@dataclass
class RotationState:
    """By position in the list of parameters."""

    ranks: list[int] = field(default_factory=list)
    # Each one's share of the common rate, where that is not 1.
    shares: dict[int, float] = field(default_factory=dict)
    moments: dict[int, Moments] = field(default_factory=dict)


class Rotation:
    def __init__(self, state: RotationState, generator: torch.Generator) -> None:
        self.state, self._generator = state, generator

    def directions(self, gradients: dict[int, Tensor]) -> list[Tensor]:
        """What to subtract from each parameter at a rate of 1."""
        matrices = [_as_matrix(gradient) for gradient in gradients.values()]
        moments = [self._moments(*pair) for pair in zip(gradients, matrices, strict=True)]
        turned = [own.into(matrix, observe=True) for own, matrix in zip(moments, matrices, strict=True)]
        means, squares = [own.mean for own in moments], [own.square for own in moments]
        torch._foreach_lerp_(means, turned, 1 - _MEMORY)
        torch._foreach_mul_(squares, _MEMORY)
        torch._foreach_addcmul_(squares, turned, turned, 1 - _MEMORY)
        sizes = torch._foreach_sqrt(squares)
        torch._foreach_add_(sizes, 1e-16)
        found = []
        for own, step, matrix in zip(moments, torch._foreach_div(means, sizes), matrices, strict=True):
            # Without a correction for their bias, the first steps are short.
            found.append(own.out_of(step))
            own.count += 1
            if own.reach is not None:
                found[-1].mul_(own.reach.addcmul_(matrix, matrix).sign())
                if own.count % _REFRESH_INTERVAL == 0 or own.count < 4:
                    own.refresh()
        return [step.reshape(gradient.shape) for step, gradient in zip(found, gradients.values(), strict=True)]

    def _moments(self, position: int, matrix: Tensor) -> Moments:
        if (own := self.state.moments.get(position)) is None:
            rank = self.state.ranks[position]
            left, right = (
                Frame.along(side, _side_rank(len(side), rank), self._generator) if rank and len(side) > 1 else None
                for side in (matrix, matrix.T)
            )
            own = Moments(matrix, matrix, torch.zeros_like(matrix) if rank else None, left, right)
            # In the layout that the frames give, so that later steps read memory in order.
            own.mean, own.square = (torch.zeros_like(own.into(matrix)) for _ in range(2))
            self.state.moments[position] = own
        elif own.mean.device != matrix.device:
            own = self.state.moments[position] = moved(own, matrix.device)
        return own


def plan(params: Sequence[Tensor], step_seconds: float) -> tuple[list[int], float]:
    """Each parameter's rank, or 0 for no frames, and the cost of a step. `step_seconds` is the cost of Adam's."""
    plain = sum(cost.seconds(calls=6, elements=16 * p.numel(), dtype=_dtype(p)) for p in params) + cost.seconds(
        calls=20
    )
    framed = [i for i, param in enumerate(params) if param.ndim > 1 and param.numel() > 1]
    framed.sort(key=lambda i: _frames_seconds(params[i], _RANKS[-1]))

    def price(rank: int) -> float:
        return sum(_frames_seconds(params[i], rank) for i in framed)

    while framed and price(_RANKS[-1]) > _MOST_COST * step_seconds:
        framed.pop()
    rank = next(rank for rank in _RANKS if price(rank) <= price(_RANKS[-1]) + _RANK_COST * step_seconds)
    return [rank * (i in framed) for i in range(len(params))], plain + price(rank)


def natural_rate(params: Sequence[Tensor]) -> float | None:
    """For the matrices' typical fan-in and size. None if there are none."""
    if not (matrices := [_as_matrix(param) for param in params if _is_matrix(param)]):
        return None
    unit = _typical(matrices, map(_unit, matrices))
    sizes = torch.stack([matrix.square().mean().sqrt().float() for matrix in matrices]).clamp_min(1e-30).tolist()
    return unit * max(_NATURAL_RATE, _LEAST_SHARE * min(_typical(matrices, sizes) / unit, _LARGEST_GAIN))


def rate_shares(params: Sequence[Tensor]) -> list[float]:
    """Each matrix's own 1 / √fan-in, over the typical one."""
    matrices = [param for param in params if _is_matrix(param)]
    unit = _typical(matrices, map(_unit, matrices)) if matrices else 1.0
    return [_unit(param) / unit if _is_matrix(param) else 1.0 for param in params]


def _is_matrix(param: Tensor) -> bool:
    return param.ndim > 1 and param.numel() > 0


def _unit(matrix: Tensor) -> float:
    return max(matrix.numel() / len(matrix), _LEAST_FAN_IN) ** -0.5


def _typical(matrices: list[Tensor], values: Iterable[float]) -> float:
    return math.exp(fmean(map(math.log, values), [matrix.numel() for matrix in matrices]))


def _frames_seconds(param: Tensor, rank: int) -> float:
    shape, dtype = _as_matrix(param).shape, _dtype(param)
    sides = [frame_seconds(m, n, _side_rank(m, rank), dtype) for m, n in (shape, shape[::-1]) if m > 1]
    masking = cost.seconds(calls=3, elements=7 * param.numel(), dtype=dtype)
    return masking + sum(step + (step + refresh) / _REFRESH_INTERVAL for step, refresh in sides)


def _side_rank(size: int, rank: int) -> int:
    """A whole frame takes three products where a truncated one takes five."""
    return size if 3 * size <= 5 * rank else rank


def _dtype(param: Tensor) -> torch.dtype:
    return torch.promote_types(param.dtype, torch.float32)


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1).to(_dtype(tensor))
