"""The callback's own methods with no policy around them, to show what the trials cost and whether they choose well."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import assign, visiting
from hybrid_opt.methods import secant
from hybrid_opt.methods.method import stride
from hybrid_opt.solver.gauss_newton import GaussNewtonState, full_batch_stride

ADAM_STEPS = 300


class NewtonTypeAlone:
    """`name` is "secant" or "residual". With `passes` of 0, a step is one iteration."""

    def __init__(self, name: str, params: Iterable[Tensor], passes: float | None = None) -> None:
        self._params, self._generator, self._passes = list(params), torch.Generator(), passes
        self._state: Any = secant.SecantState() if name == "secant" else GaussNewtonState()
        self._pass_seconds: float | None = None

    def step(self, closure: Callable[[], Tensor]) -> None:
        objective = Objective(self._params, closure, pass_seconds=self._pass_seconds)
        self._pass_seconds = objective.calibrate()
        passes = stride(objective) if self._passes is None else self._passes
        with visiting(self._params) as origin:
            if isinstance(self._state, secant.SecantState):
                point = secant.iterate(objective, origin, self._state, passes)[0]
            else:
                point = full_batch_stride(objective, origin, self._state, self._generator, passes).point
        if point is not None:
            assign(self._params, point)
