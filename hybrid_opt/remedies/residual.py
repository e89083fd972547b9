"""Gauss-Newton steps in the span of the residuals' gradients, for any loss that sums squares."""

import math

import torch

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.subspace import Residual
from hybrid_opt.curvature.vectors import visiting
from hybrid_opt.remedies.protocol import Curvature, Problem, Proposal, Terms
from hybrid_opt.solver.gauss_newton import GaussNewtonState, averaged_stride, full_batch_stride

# In iterations. The damping needs a few to settle. An excursion, or a run of bad luck, takes dozens.
_SETTLING, _EXCURSIONS = 6, 48


class ResidualGaussNewton:
    name = "residual"

    def __init__(self, problem: Problem, generator: torch.Generator, coarse_dim: int | float | None) -> None:
        self._subspace = Residual(coarse_dim)
        self.state, self._problem, self._generator = GaussNewtonState(), problem, generator
        iteration = problem.residual_passes or 0.0
        short, long = _SETTLING * iteration, _EXCURSIONS * iteration
        if problem.exact:
            self.terms = Terms(max(problem.stride + iteration / 2, iteration), trial=long, span=long, trip=short)
        else:
            self.terms = Terms(iteration, trial=short, span=long, trip=short, tolerance=math.log(4), fresh_batch=True)

    def applies(self, problem: Problem) -> bool:
        return problem.residual_passes is not None

    def step(self, objective: Objective) -> Proposal:
        self.state.fixed_rows = self._subspace.fixed_rows(objective.size)
        with visiting(objective.params) as origin:
            if self._problem.exact:
                stride = full_batch_stride(objective, origin, self.state, self._generator, self._problem.stride)
            else:
                stride = averaged_stride(objective, origin, self.state, self._generator)
        curvature = Curvature(stride.loss, stride.eigenvalues, 0.0, stride.decrement)
        return Proposal.between(origin, stride.point, curvature, stride.stuck)

    def retreat(self) -> None:
        self.state.ahead = self.state.velocity = self.state.lead = None
        self.state.damp(4.0)
