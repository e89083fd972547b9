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
from hybrid_opt.solver.rotation import Rotation, RotationState, rate_shares

ADAM_STEPS = 300
_WARM_UP, _RANK = 30, 64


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


class RotatedAlone(torch.optim.Optimizer):
    """From the first step, at a fixed rate after a short warm-up."""

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        self.params, self.taken = list(params), 0
        super().__init__(self.params, {"lr": lr})
        self.shares = rate_shares(self.params)
        self.rotation = Rotation(RotationState([_RANK * (param.ndim > 1) for param in self.params]), torch.Generator())

    def step(self, closure: Callable[[], Tensor]) -> Tensor:
        loss, self.taken = closure(), self.taken + 1
        rate = self.param_groups[0]["lr"] * min(self.taken / _WARM_UP, 1)
        directions = self.rotation.directions({i: param.grad for i, param in enumerate(self.params)})
        for param, direction, share in zip(self.params, directions, self.shares, strict=True):
            param.data.sub_(direction, alpha=rate * share)
        return loss
