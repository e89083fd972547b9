"""`SigmaSVD`'s step in the residual subspace when the choice of damping is left to it."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import Subspace
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import visiting
from hybrid_opt.solver.gauss_newton import GaussNewtonState, Stride, full_batch_stride, mini_batch_stride
from hybrid_opt.solver.rules import PaperRule
from hybrid_opt.solver.step import Outcome, Stepper, StepRecord

# An excursion above the lowest loss comes back, or is given up, within this many iterations.
_MOST_ITERATIONS = 64


@dataclass
class LeastSquaresState:
    damped: GaussNewtonState = field(default_factory=GaussNewtonState)
    # Whether the residuals have behaved like linear functions so far.
    linear: bool = True
    pass_seconds: float | None = None


def least_squares_step(
    objective: Objective, subspace: Subspace, state: LeastSquaresState, generator: torch.Generator, tolerance: float
) -> tuple[Tensor | None, StepRecord]:
    """Undamped steps while they gain what they promise, which solves a linear problem at once. Then damped ones."""
    damped = state.damped
    with visiting(objective.params) as origin:
        fresh = damped.loss is not None and not damped.continues(objective.value_at(origin), origin.dtype)
    if state.linear and not fresh:
        # The search ends at once: all that counts is whether the whole step gains 90% of the model's prediction.
        stepper = Stepper(subspace, PaperRule(None, nu=1e-300, alpha=0.45, beta=1e-8), generator, tolerance)
        point, record = stepper.propose(objective, stepper.probe(objective))
        if record.step_size == 1 or record.outcome == "stationary":
            damped.loss = record.new_loss
            return point, record
    objective.pass_seconds = state.pass_seconds
    state.linear, state.pass_seconds = False, objective.calibrate()
    with visiting(objective.params):
        stride = (mini_batch_stride if fresh else _descent)(objective, origin, damped, generator)
    eigenvalues = torch.tensor(stride.eigenvalues, dtype=torch.float64, device="cpu")
    size, length = (0.0, 0.0) if stride.point is None else (1.0, float(stride.point.dist(origin)))
    outcome: Outcome = "newton" if size else "stationary" if stride.decrement <= math.sqrt(tolerance) else "rejected"
    return stride.point, StepRecord(stride.loss, stride.new_loss, eigenvalues, stride.decrement, size, length, outcome)


def _descent(objective: Objective, origin: Tensor, state: GaussNewtonState, generator: torch.Generator) -> Stride:
    for _ in range(_MOST_ITERATIONS):
        stride = full_batch_stride(objective, origin, state, generator, passes=0.0)
        if stride.point is not None or stride.stuck:
            break
    return stride
