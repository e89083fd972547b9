"""Gauss-Newton steps, for a loss that stays the same and for one that comes in fresh batches.

Call them inside `visiting`: they leave the weights at a trial point.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.layout import Plans, grown_rows, usual_rows
from hybrid_opt.curvature.residual.sketch import Sketch
from hybrid_opt.solver.damped import Damped

_TRIES = 8
_LEAST_DAMPING, _MOST_DAMPING = 1e-16, 1e16
# Until a step first fails to lower the loss, the damping falls by this factor.
_OPENING = 4.0

_LOWER, _RAISE = 1.5, 2.5
# How far above its best the loss may rise, in multiples of its squares.
_FIRST_SLACK, _LEAST_SLACK, _MOST_SLACK = 3.0, 0.01, 15.0
# Iterations without a new best before the loss must fall again. After as many more, the excursion is given up.
_EXCURSION = 8
LONGEST_EXCURSION = 2 * _EXCURSION

_MOMENTUM, _RATE = 0.9, 0.3
_NUDGE = 1.14
# The latest iterate's share of the average.
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.95


@dataclass
class GaussNewtonState:
    plans: Plans = field(default_factory=Plans)
    # The sketch's present size, and the one that the user has asked for.
    rows: int = 0
    fixed_rows: int | None = None
    damping: float = 1.0
    opening: bool = True
    # The loss where the last step ended, on that step's batch.
    loss: float | None = None
    # On a full batch: where the iteration stands if that is not its best point, and for how long it has been away.
    ahead: Tensor | None = None
    stale: int = 0
    slack: float = _FIRST_SLACK
    # On fresh batches: the last step, before it was shortened.
    velocity: Tensor | None = None
    # Where the weights are an average of the iterates: how far the latest one is ahead of them, and its share.
    lead: Tensor | None = None
    share: float = _MOST_SHARE

    def wanted_rows(self, objective: Objective) -> int:
        return self.fixed_rows or max(self.rows, usual_rows(objective))

    def continues(self, loss: float, dtype: torch.dtype) -> bool:
        """Whether `loss` is the one that the last step ended on. Shuffled rows add up to another rounding of it."""
        return self.loss is not None and math.isclose(loss, self.loss, rel_tol=math.sqrt(torch.finfo(dtype).eps))

    def damp(self, factor: float) -> None:
        self.opening &= factor < 1
        self.damping = min(
            max(self.damping * (1 / _OPENING if self.opening else factor), _LEAST_DAMPING), _MOST_DAMPING
        )


@dataclass(frozen=True)
class Stride:
    """`point` is the best one found, or None. `stuck` says that no step is left to try."""

    point: Tensor | None
    loss: float
    new_loss: float
    eigenvalues: list[float]
    decrement: float
    stuck: bool


def full_batch_stride(
    objective: Objective, origin: Tensor, state: GaussNewtonState, generator: torch.Generator, passes: float
) -> Stride:
    """Levenberg-Marquardt iterations, until `passes` are spent.

    A long step leaves the floor of a curved valley, and the next one returns to it, further on than short steps get. So
    the loss may rise for a while. The weights stay at the best point meanwhile.
    """
    usual, limit = usual_rows(objective), objective.passes + passes
    start, graph = objective.loss_at(origin)
    if not state.continues(start, origin.dtype):
        state.ahead, state.stale = None, 0
    best, lowest, here, value = origin, start, origin, start
    if state.ahead is not None:
        del graph
        value, graph = objective.loss_at(here := state.ahead.to(origin))
    while True:
        sketch = Sketch(objective, graph, state.wanted_rows(objective), state.plans, generator)
        del graph
        system, settling = Damped(objective, sketch, scaled=True), state.stale >= _EXCURSION
        room = 0.0 if state.opening else state.slack * max(sketch.squares - (value - lowest), 0.0)
        found = _search(objective, system, here, value if settling else max(value, lowest + room), state)
        stuck = found is None and here is best
        if found is not None:
            state.damp(_LOWER if settling and found[1] - lowest > (value - lowest) / 2 > 0 else 1 / _LOWER)
            state.rows = grown_rows(max(state.rows, usual), usual, system.fill(generator))
            (here, value, graph), state.stale = found, state.stale + 1
        if value < lowest:
            state.slack = min(state.slack * (1.2 if state.stale <= _EXCURSION else 1), _MOST_SLACK)
            best, lowest, state.stale = here, value, 0
        if not stuck and (found is None or state.stale > LONGEST_EXCURSION):
            state.slack, state.stale = max(state.slack / 4, _LEAST_SLACK), _EXCURSION
            value, graph = objective.loss_at(here := best)
        if stuck or objective.ranks.mean_of(objective.passes - limit)[0] >= 0:
            state.ahead, state.loss = None if here is best else here, lowest
            return Stride(
                None if best is origin else best, start, lowest, system.eigenvalues(), system.decrement, stuck
            )
        del sketch, system, found


def _search(
    objective: Objective, system: Damped, here: Tensor, ceiling: float, state: GaussNewtonState
) -> tuple[Tensor, float, Tensor] | None:
    """The first point below `ceiling`, with its loss and this rank's graph."""
    first = state.damping
    for attempt in range(0 if system.is_flat else _TRIES):
        step = system.step(state.damping)
        # Halving a step costs one pass, where a new damping needs a new solve.
        for move in () if step is None else (step, step / 2):
            value, graph = objective.loss_at(point := here + move)
            if value < ceiling:
                return point, value, graph
            del graph
            state.damp(_RAISE)
        state.damp(2.0**attempt)
    state.damping = first
    return None


def mini_batch_stride(
    objective: Objective, origin: Tensor, state: GaussNewtonState, generator: torch.Generator
) -> Stride:
    """One step: the last one, corrected in the span of this batch's residual gradients (Goldshlager et al.'s SPRING).

    This batch has not seen the last step, so it judges that: the damping settles where half of the steps do harm.
    Choosing the best damping for each step would ratchet it upwards, since noise always favours a shorter step.
    """
    velocity = None if state.velocity is None else state.velocity.to(origin)
    before = None if velocity is None else objective.value_at(origin - _RATE * velocity)
    sketch = Sketch(objective, objective.loss_at(origin)[1], state.wanted_rows(objective), state.plans, generator)
    if before is not None:
        state.damp(_NUDGE if sketch.loss > before else 1 / _NUDGE)
    system = Damped(objective, sketch, scaled=False)
    point, value, state.velocity = None, sketch.loss, None
    for _ in range(0 if system.is_flat else _TRIES):
        step = system.step(state.damping, None if velocity is None else _MOMENTUM * velocity)
        if step is not None and (trial := objective.value_at(origin + _RATE * step)) < sketch.loss + sketch.squares:
            point, value, state.velocity = origin + _RATE * step, trial, step
            break
        velocity = None
        state.damp(4.0)
    state.loss = value
    return Stride(point, sketch.loss, value, system.eigenvalues(), system.decrement, stuck=point is None)


def averaged_stride(
    objective: Objective, origin: Tensor, state: GaussNewtonState, generator: torch.Generator
) -> Stride:
    """`mini_batch_stride`, but the weights get a running average of its points, which sheds some of their noise.

    In a narrow, curved valley the average lies off the floor. So it is shortened wherever a new batch finds it worse.
    """
    here = origin if state.lead is None else origin + state.lead.to(origin)
    stride = mini_batch_stride(objective, here, state, generator)
    if stride.point is None:
        return stride
    if state.lead is not None and (level := abs(stride.loss - objective.floor)):
        excess = (objective.value_at(origin) - stride.loss) / level
        state.share = min(max(state.share * (1 + excess * (1 if excess > 0 else 0.25)), _LEAST_SHARE), _MOST_SHARE)
    point = origin.lerp(stride.point, state.share)
    state.lead = stride.point - point
    return replace(stride, point=point)
