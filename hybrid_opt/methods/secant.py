"""Quasi-Newton steps for a full batch. They keep the curvature that they have met, for one gradient an iteration."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import precise_dtype, visiting
from hybrid_opt.errors import NonFiniteError
from hybrid_opt.methods.method import Arm, Move, NewtonType, Situation, Terms, distance, stride
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.solver.broyden import Inverse
from hybrid_opt.solver.search import Sloped, wolfe

# About 200 iterations. Before that it is hardly better than the gradient.
_TRIAL_PASSES = 1200.0
# A stride's share of that.
_EARLY = 16
# With no curvature yet, the first trial moves the weights by this share of their length.
_FIRST_MOVE = 0.01


@dataclass
class SecantState:
    inverse: Inverse | None = None


class Secant(NewtonType):
    name = label = "secant"
    schema: ClassVar = {SecantState: "inverse", Inverse: "rows weights scale base flops"}

    def applies(self, situation: Situation) -> bool:
        return self.runtime.problem.exact and not situation.stationary

    def begin(self, situation: Situation) -> Arm:
        """Beside a first-order optimizer it may win far sooner, and should, before it has run past a good fit."""
        patience = _TRIAL_PASSES * self.runtime.pass_work
        return Arm(self.name, Terms(patience if situation.intervening else patience / _EARLY, patience), SecantState())

    def propose(self, arm: Arm, evaluator: Evaluator) -> tuple[Tensor | None, Move]:
        objective = evaluator.on_newest(with_decay=True)
        with visiting(objective.params) as origin:
            end, exhausted = iterate(objective, origin, arm.state, stride(objective))
        point = None if end is origin else end
        return point, Move(float(point is not None), distance(origin, point), exhausted=exhausted)

    def retreat(self, arm: Arm) -> None:
        arm.state.inverse = None


def iterate(objective: Objective, point: Tensor, state: SecantState, passes: float) -> tuple[Tensor, bool]:
    """Until `passes` are spent. Returns the last point, and whether no lower loss can be found."""
    limit = objective.passes + passes
    start, gradient = _slope(objective, point)
    if (value := float(start)) == math.inf:
        raise NonFiniteError("the loss or its gradient is NaN or infinite at the current weights")
    direction = None if state.inverse is None else -state.inverse.to(gradient).times(gradient)
    while True:
        if direction is None:
            direction = gradient * (-_FIRST_MOVE * max(float(point.norm()), 1.0) / gradient.norm())
        found = _search(objective, point, value, gradient, direction)
        if found is None:
            if state.inverse is None:
                return point, True
            state.inverse = direction = None
            continue
        if state.inverse is None:
            state.inverse = Inverse.like(gradient, float(direction.norm() / gradient.norm()))
        point, value = point + (found.length * direction).to(point), found.value
        direction, gradient = (
            state.inverse.update(direction, found.length, gradient, found.gradient),
            found.gradient,
        )
        objective.spend(state.inverse.take_seconds() + cost.seconds(calls=40, elements=30 * len(point)))
        if objective.ranks.mean_of(objective.passes - limit)[0] >= 0:
            return point, False


def _slope(objective: Objective, point: Tensor) -> tuple[Tensor, Tensor]:
    """An inverse Hessian spans more orders of magnitude than float32 holds."""
    return objective.slope_at(point, lambda gradient: gradient.to(precise_dtype(point.device)))


def _search(objective: Objective, point: Tensor, value: float, gradient: Tensor, direction: Tensor) -> Sloped | None:
    def along(length: float) -> Sloped:
        loss, new = _slope(objective, point + (length * direction).to(point))
        found, slope = torch.stack([loss, new @ direction]).tolist()
        return Sloped(length, found, slope if found < math.inf else math.nan, new)

    start = Sloped(0.0, value, float(gradient @ direction), gradient)
    return wolfe(along, start) if -math.inf < start.slope < 0 else None
