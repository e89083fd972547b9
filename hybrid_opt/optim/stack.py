"""RotatedAdam's step rule, on parameters that share operator calls.

It is Adam's update in the leading eigenvectors of each matrix's gradients, which is SOAP (Vyas et al.) at low rank.
The update's largest singular values are then flattened, as Muon (Jordan et al.) flattens all of them.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from hybrid_opt.curvature.frames import Frame, random_columns
from hybrid_opt.curvature.spikes import flatten_spikes
from hybrid_opt.optim.decay import decay_shares, first_slopes
from hybrid_opt.optim.rates import fan_in

T = TypeVar("T")
# One parameter's. All have `step`, and Adam's `exp_avg` and `exp_avg_sq`, which are in the frames. A matrix adds
# `reach`, `spikes`, `slopes`, and the tensors of a `Frame` for each side, under `left_` and `right_`.
State = dict[str, Any]
# Those that have the parameter's shape.
ENTRYWISE = ("exp_avg", "exp_avg_sq", "reach")

BETAS = (0.9, 0.95)
# The share of the newest gradient that joins the mean once more, as in Nesterov's momentum.
NESTEROV = 0.15
REFRESH_INTERVAL = 20
SPIKES = 8
RANK = 32
# In entries. A frame for a long and narrow matrix, such as a table of embeddings, would be larger than the matrix.
_SMALL_FRAME = 2**16
# In entries. A stack saves calls and takes a copy, which on a CPU should stay in the cache.
_LARGEST_STACK, _LARGEST_ON_ACCELERATOR = 2**20, 2**25
_SIDES = ("left", "right")
_FRAME_PARTS = ("image", "axes", "mixed")


class Stack:
    """Matrices of one shape, or parameters without frames. Their states' tensors become views of the stack's."""

    def __init__(self, states: list[State], device: torch.device) -> None:
        self._states, self._tensors = states, {}
        self.is_flat = "reach" not in states[0]
        self._sizes = [state["exp_avg"].numel() for state in states]
        for key in [key for key, value in states[0].items() if isinstance(value, Tensor)]:
            parts = [state[key].to(device) for state in states]
            joined = self._tensors[key] = torch.cat([part.reshape(-1) for part in parts])
            for state, part, view in zip(states, parts, joined.split([part.numel() for part in parts]), strict=True):
                state[key] = view.view(part.shape)
            if not self.is_flat:
                self._tensors[key] = joined.view(len(states), len(parts[0]), -1)
        self._means = [state["exp_avg"] for state in states]
        self._left, self._right = (_frame(self._tensors, side) for side in _SIDES)

    def holds(self, states: Iterable[State]) -> bool:
        """Not once someone has replaced their tensors, as loading or moving them does."""
        return all(state.get("exp_avg") is mean for state, mean in zip(states, self._means, strict=True))

    def directions(
        self,
        gradients: Sequence[Tensor],
        weights: Sequence[Tensor],
        betas: tuple[float, float],
        scale: float,
        decay: float | Tensor,
    ) -> list[Tensor]:
        """What to subtract from each parameter at a rate of `scale`. `decay` is the most that a matrix adds to that."""
        mean, square, count = self._tensors["exp_avg"], self._tensors["exp_avg_sq"], self._states[0]["step"] + 1
        gradient = _joined(gradients, mean)
        if not self.is_flat:
            # A table of scores may rule entries out with -inf.
            weight = _joined(weights, mean).nan_to_num_(0, 0, 0)
            shares = decay_shares(gradient, weight, self._tensors["slopes"], fan_in(weights[0].shape)).mul_(decay)
            # Rotation would also move entries that get no gradient, such as masked ones. Each bit of `reach` says
            # whether one came in a stretch of steps.
            self._tensors["reach"].bitwise_or_(gradient.bool().view(torch.uint8))
        # From here on, one buffer is overwritten again and again: each copy of a large matrix counts.
        turned = self._into(gradient)
        del gradient
        for frame, side in () if self.is_flat else self._sides(turned):
            frame.observe(side)
        mean.lerp_(turned, 1 - betas[0])
        square.mul_(betas[1]).addcmul_(turned, turned, value=1 - betas[1])
        step = torch.lerp(mean, turned, NESTEROV, out=turned).mul_(square.add(1e-32).rsqrt_())
        # In place of a correction for the moments' bias. The first steps are short, since they know least.
        scale *= (1 - betas[1] ** count) ** 0.5
        if self.is_flat:
            step.mul_(scale)
        else:
            step = self._finish(step, scale).addcmul_(weight, shares).mul_(self._tensors["reach"].sign())
            del weight, turned
            self._track(count)
        for state in self._states:
            state["step"] = count
        parts = step.view(-1).split_with_sizes(self._sizes)
        return [part.view(like.shape) for part, like in zip(parts, gradients, strict=True)]

    def _finish(self, step: Tensor, scale: float) -> Tensor:
        factors: Tensor | float = scale
        if (spikes := self._tensors.get("spikes")) is not None:
            factors = flatten_spikes(_upright(step), spikes).mul_(scale)
        return self._out_of(step.mul_(factors)).contiguous()

    def _track(self, count: int) -> None:
        # The eigenvectors turn fastest at the start.
        if count % min(1 + count // 10, REFRESH_INTERVAL) == 0:
            mean, square = self._tensors["exp_avg"], self._tensors["exp_avg_sq"]
            plain = self._out_of(mean.clone())
            for frame, _ in self._sides(mean):
                frame.refresh()
            mean.copy_(self._into(plain))
            del plain
            # The square does not turn with the frames. Where it is left below the mean's, the step has no bound.
            square.clamp_min_(mean.square())
        if count % REFRESH_INTERVAL == 0:
            # After 60 to 80 steps without a gradient, no bit is left.
            self._tensors["reach"].mul_(4)

    def _sides(self, matrix: Tensor) -> list[tuple[Frame, Tensor]]:
        return [(frame, side) for frame, side in ((self._left, matrix), (self._right, matrix.mT)) if frame]

    def _into(self, matrix: Tensor) -> Tensor:
        matrix = self._left.into(matrix) if self._left else matrix
        return self._right.into(matrix.mT).mT if self._right else matrix

    def _out_of(self, matrix: Tensor) -> Tensor:
        matrix = self._left.out_of(matrix) if self._left else matrix
        return self._right.out_of(matrix.mT).mT if self._right else matrix


def first_state(gradient: Tensor, rank: int | str) -> State:
    """At a rank of 0 it has no frames. It is at least float32, which squares and QR decompositions need."""
    gradient = gradient.to(torch.promote_types(gradient.dtype, torch.float32))
    state: State = {"step": 0} | {key: gradient.new_zeros(gradient.shape) for key in ("exp_avg", "exp_avg_sq")}
    if not rank:
        return state
    state["reach"] = gradient.new_zeros(gradient.shape, dtype=torch.uint8)
    state["slopes"] = first_slopes(gradient)
    matrix = gradient.reshape(1, len(gradient), -1)
    for name, side in zip(_SIDES, (matrix, matrix.mT), strict=True):
        if axes := side_rank(side.shape[1], side.shape[2], rank):
            parts = vars(Frame.along(side, axes)).items()
            state |= {f"{name}_{key}": part[0] for key, part in parts if part is not None}
    return state | {key: part[0] for key, part in first_spikes(matrix).items()}


def first_spikes(matrices: Tensor) -> dict[str, Tensor]:
    """A single row or column has only one singular value."""
    narrow = min(matrices.shape[1:])
    return {"spikes": random_columns(_upright(matrices).mT, min(SPIKES, narrow)).mT} if narrow > 1 else {}


def side_rank(size: int, other: int, rank: int | str) -> int:
    """The axes that a frame follows on a side of this size, or 0 for no frame."""
    if isinstance(rank, str):
        rank = min(RANK, max(other // 4, _SMALL_FRAME // size))
    # A whole frame takes three products where a truncated one takes five.
    return 0 if size == 1 else size if 3 * size <= 5 * rank else rank


def in_stacks(members: Iterable[tuple[T, Hashable, int, torch.device]]) -> list[list[T]]:
    """Each comes with its kind, its entries and its device. Those of one kind are stepped together, up to a size."""
    found: list[list[T]] = []
    filling: dict[Hashable, tuple[list[T], int]] = {}
    for member, kind, size, device in members:
        stack, room = filling.get((kind, device), ([], -1))
        if room < size:
            stack, room = [], _LARGEST_STACK if device.type == "cpu" else _LARGEST_ON_ACCELERATOR
            found.append(stack)
        stack.append(member)
        filling[kind, device] = stack, room - size
    return found


def kind_of(state: State) -> Hashable:
    """What the members of a stack have in common."""
    shapes = [(key, value.shape) for key, value in state.items() if isinstance(value, Tensor) and "reach" in state]
    return state["step"], state["exp_avg"].dtype, frozenset(shapes)


def _joined(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts]).to(like.dtype).view(like.shape)


def _frame(tensors: dict[str, Tensor], side: str) -> Frame | None:
    parts = [tensors[key] for part in _FRAME_PARTS if (key := f"{side}_{part}") in tensors]
    return Frame(*parts) if parts else None


def _upright(matrices: Tensor) -> Tensor:
    return matrices if matrices.shape[1] >= matrices.shape[2] else matrices.mT
