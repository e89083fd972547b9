"""Adam's update in the leading eigenvectors of each weight matrix's gradients: SOAP's idea (Vyas et al.), truncated.

It takes the gradients that training has computed anyway, so it needs no replay and no second derivative.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from statistics import fmean

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.frames import Frame, frame_seconds
from hybrid_opt.curvature.shards import Owners
from hybrid_opt.formats import moved

# One memory for the mean and the square bounds every entry of the update by 1.
_MEMORY = 0.95
_REFRESH_INTERVAL = 10
# In entries. Stacking saves calls, which count for little beside this much arithmetic, and it takes a copy.
_LARGEST_STACK = 2**20
_RANKS = (64, 32, 16, 8, 4)
# In Adam steps, the most that the least rank may cost.
_MOST_COST = 2.0
# The rate that suits these steps is this share of 1 / √fan-in, the size of weights that keep a signal's scale. Far
# larger weights, as sigmoids need, get the second share of their own size.
_NATURAL_RATE, _LEAST_SHARE, _LARGEST_GAIN = 0.1, 0.035, 5.0
# A few inputs do not make a large step safe.
_LEAST_FAN_IN = 32


@dataclass
class Moments:
    """Of a stack: matrices of one shape, or all the parameters that have no frames, as one column.

    `mean` and `square` are in the frames, and `reach` is not.
    """

    mean: Tensor
    square: Tensor
    # Zero where no gradient has come lately. Those entries must not move.
    reach: Tensor | None
    left: Frame | None
    right: Frame | None
    count: int = 0
    # The positions that follow the one under which it is kept, and the entries of each of them all.
    others: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    # Where the weights are sharded, the rank that steps a stack with frames. The others keep only its count.
    owner: int | None = None

    def into(self, matrix: Tensor, observe: bool = False) -> Tensor:
        for frame in (self.left, self.right):
            turned = frame.into(matrix) if frame else matrix
            if frame and observe:
                frame.observe(matrix, turned)
            matrix = turned.mT
        return matrix

    def out_of(self, matrix: Tensor) -> Tensor:
        for frame in (self.left, self.right):
            matrix = (frame.out_of(matrix) if frame else matrix).mT
        return matrix

    def refresh(self) -> None:
        if self.left or self.right:
            mean = self.out_of(self.mean)
            for frame in filter(None, (self.left, self.right)):
                frame.refresh()
            self.mean.copy_(self.into(mean))
            # The square does not turn with the frames. Where it is left below the mean's, the step has no bound.
            self.square.clamp_min_(self.mean.square())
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
    # The share of the newest gradient that joins the mean once more, as in Nesterov's momentum.
    nesterov: float = 0.0

    @property
    def count(self) -> int:
        return max((own.count for own in self.moments.values()), default=0)


class Rotation:
    """With `owners`, gradients and steps are this rank's shards."""

    def __init__(self, state: RotationState, generator: torch.Generator, owners: Owners | None = None) -> None:
        self.state, self._generator, self._owners = state, generator, owners

    def directions(self, gradients: dict[int, Tensor], decays: dict[int, Tensor] | None = None) -> list[Tensor]:
        """What to subtract from each parameter at a rate of 1. `decays` are added, in the entries that move."""
        known = {i for first, own in self.state.moments.items() for i in (first, *own.others)}
        fresh = {i: gradient for i, gradient in gradients.items() if i not in known}
        if self._owners:
            found = self._shared_steps(self._owners, gradients, list(fresh), decays or {})
        else:
            for members in stacks(fresh, self.state.ranks):
                self._admit(members, fresh)
            found = self._steps(gradients, decays)
        return [found[position] for position in gradients]

    def _shared_steps(
        self, owners: Owners, parts: dict[int, Tensor], fresh: list[int], decays: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        """A stack without frames is stepped entry by entry, so it needs no owner."""
        shaped = {i: torch.empty(owners.whole_shape(i), dtype=parts[i].dtype, device="meta") for i in fresh}
        new = stacks(shaped, self.state.ranks)
        owned = {i: own.owner for first, own in self.state.moments.items() for i in (first, *own.others)}
        placed = self._placed(owners, {i: rank for i, rank in owned.items() if rank is not None}, new)
        placed = {i: rank for i, rank in placed.items() if i in parts}
        gradients = owners.gather(parts, placed)
        with owners.ranks.together():
            for members in new:
                self._admit(members, shaped | gradients, placed.get(members[0]))
            for first, own in self.state.moments.items():
                own.count += own.owner not in (None, owners.index) and any(i in parts for i in (first, *own.others))
            steps = self._steps(gradients, {i: decay for i, decay in decays.items() if i not in placed})
        steps = owners.scatter(steps, placed)
        return steps | {i: steps[i] + decays[i] * (steps[i] != 0) for i in placed if i in decays}

    def _placed(self, owners: Owners, placed: dict[int, int], new: list[list[int]]) -> dict[int, int]:
        """The largest new stack first, each with the rank that has least."""

        def size(members: Iterable[int]) -> int:
            return sum(owners.whole_shape(i).numel() for i in members)

        for members in sorted((stack for stack in new if self.state.ranks[stack[0]]), key=size, reverse=True):
            loads = [size(i for i in placed if placed[i] == rank) for rank in range(owners.count)]
            placed |= dict.fromkeys(members, loads.index(min(loads)))
        return placed

    def _steps(self, gradients: dict[int, Tensor], decays: dict[int, Tensor] | None) -> dict[int, Tensor]:
        found: dict[int, Tensor] = {}
        for turn, first in enumerate(self.state.moments):
            own = self.state.moments[first]
            if not (present := [i for i in (first, *own.others) if i in gradients]):
                continue
            if own.mean.device != (device := gradients[present[0]].device):
                own = self.state.moments[first] = moved(own, device)
            stack = self._stacked(first, own, gradients)
            step = self._step(own, stack, turn)
            parts = step.view(-1).split_with_sizes(own.sizes) if own.others else [step]
            members = zip((first, *own.others), parts, strict=True)
            found |= {i: part.view(gradients[i].shape) for i, part in members if i in gradients}
            if decayed := [i for i in present if decays and i in decays]:
                torch._foreach_add_([found[i] for i in decayed], [(decays or {})[i] for i in decayed])
            if own.reach is not None:
                step.mul_(own.reach.addcmul_(stack, stack).sign())
        return found

    def _step(self, own: Moments, stack: Tensor, turn: int) -> Tensor:
        """Without a correction for the moments' bias, the first steps are short."""
        turned = own.into(stack, observe=True)
        own.mean.lerp_(turned, 1 - _MEMORY)
        sizes = own.square.mul_(_MEMORY).addcmul_(turned, turned, value=1 - _MEMORY).sqrt().add_(1e-16)
        step = own.out_of(own.mean.lerp(turned, self.state.nesterov).div_(sizes))
        own.count += 1
        # The stacks take turns, so that no step pays for all of the refreshes.
        if (own.count + turn) % _REFRESH_INTERVAL == 0 or own.count < 4:
            own.refresh()
        return step.contiguous()

    def _stacked(self, first: int, own: Moments, gradients: dict[int, Tensor]) -> Tensor:
        """A parameter that has no gradient in this step counts as having one of zero."""
        if not own.others:
            return gradients[first].detach().reshape(own.mean.shape).to(own.mean.dtype)
        members = zip((first, *own.others), own.sizes, strict=True)
        parts = [gradients[i].reshape(-1) if i in gradients else own.mean.new_zeros(size) for i, size in members]
        return torch.cat(parts).view(own.mean.shape).to(own.mean.dtype)

    def _admit(self, members: list[int], gradients: dict[int, Tensor], owner: int | None = None) -> None:
        """Parameters that get their first gradient form a new stack. Another rank's gradients have no entries."""
        (first, *others), parts = members, [gradients[i] for i in members]
        if rank := self.state.ranks[first]:
            stack = torch.stack(list(map(_as_matrix, parts))) if others else _as_matrix(parts[0]).contiguous()
        else:
            stack = torch.cat([part.detach().reshape(-1, 1).to(_dtype(part)) for part in parts])
        sides = [(side, _side_rank(side.shape[-2], rank) * (side.shape[-2] > 1)) for side in (stack, stack.mT)]
        if stack.is_meta:
            # The ranks' generators must keep in step.
            for side, axes in filter(itemgetter(1), sides):
                Frame.draw(side, axes, self._generator)
            nothing = torch.empty(0, device="cpu")
            self.state.moments[first] = Moments(nothing, nothing, None, None, None, others=others, owner=owner)
            return
        left, right = (Frame.along(side, axes, self._generator) if axes else None for side, axes in sides)
        mean, square, reach = (torch.zeros_like(stack) for _ in range(3))
        sizes = [part.numel() for part in parts]
        self.state.moments[first] = Moments(mean, square, reach, left, right, 0, others, sizes, owner)


def stacks(tensors: dict[int, Tensor], ranks: Sequence[int]) -> list[list[int]]:
    """The positions that are stepped together."""
    kinds: dict[Hashable, list[list[int]]] = {}
    room: dict[Hashable, int] = {}
    for position, tensor in tensors.items():
        shape = (len(tensor), tensor.numel()) if ranks[position] else None
        kind = tensor.device, tensor.dtype, ranks[position], shape
        if room.get(kind, -1) < tensor.numel():
            kinds.setdefault(kind, []).append([])
            room[kind] = _LARGEST_STACK
        kinds[kind][-1].append(position)
        room[kind] -= tensor.numel()
    return [stack for found in kinds.values() for stack in found]


def plan(params: Sequence[Tensor], step_seconds: float, rank_cost: float = 0.25) -> tuple[list[int], float]:
    """Each parameter's rank, or 0 for no frames, and the cost of a step.

    `step_seconds` is the cost of Adam's, and ranks above the least may add `rank_cost` times that.
    """
    plain = sum(cost.seconds(calls=1, elements=16 * p.numel(), dtype=_dtype(p)) for p in params)
    can_turn = [int(param.ndim > 1 and param.numel() > 1) for param in params]
    framed = stacks({i: param for i, param in enumerate(params) if can_turn[i]}, can_turn)
    framed.sort(key=lambda stack: _frames_seconds(params[stack[0]], len(stack), _RANKS[-1]))

    def price(rank: int) -> float:
        return sum(_frames_seconds(params[stack[0]], len(stack), rank) for stack in framed)

    while framed and price(_RANKS[-1]) > _MOST_COST * step_seconds:
        framed.pop()
    rank = next(rank for rank in _RANKS if price(rank) <= price(_RANKS[-1]) + rank_cost * step_seconds)
    turned = {position for stack in framed for position in stack}
    return [rank * (i in turned) for i in range(len(params))], cost.seconds(calls=30) + plain + price(rank)


def natural_rate(params: Sequence[Tensor], sizes: Sequence[float]) -> float | None:
    """For the matrices' typical fan-in and root mean square, which `sizes` gives. None if there are none."""
    if not (matrices := [_as_matrix(param) for param in params if _is_matrix(param)]):
        return None
    unit = _typical(matrices, map(_unit, matrices))
    sizes = [max(size, 1e-30) for size, param in zip(sizes, params, strict=True) if _is_matrix(param)]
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


def _frames_seconds(param: Tensor, count: int, rank: int) -> float:
    """For a stack of `count` like it."""
    shape, dtype = _as_matrix(param).shape, _dtype(param)
    sides = [frame_seconds(count, m, n, _side_rank(m, rank), dtype) for m, n in (shape, shape[::-1]) if m > 1]
    masking = cost.seconds(calls=9, elements=7 * count * param.numel(), dtype=dtype)
    return masking + sum(step + (step + refresh) / _REFRESH_INTERVAL for step, refresh in sides)


def _side_rank(size: int, rank: int) -> int:
    """A whole frame takes three products where a truncated one takes five."""
    return size if 3 * size <= 5 * rank else rank


def _dtype(param: Tensor) -> torch.dtype:
    return torch.promote_types(param.dtype, torch.float32)


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1).to(_dtype(tensor))
