"""Gauss-Newton steps in the span of the residuals' gradients, for any loss that sums squares."""

import math
from typing import ClassVar

from torch import Tensor

from hybrid_opt.curvature.residual.layout import Plans
from hybrid_opt.curvature.residual.subspace import Residual
from hybrid_opt.curvature.vectors import visiting
from hybrid_opt.methods.method import Arm, Curvature, Move, NewtonType, Situation, Terms, distance, stride
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.solver.gauss_newton import LONGEST_EXCURSION, GaussNewtonState, averaged_stride, full_batch_stride

# In iterations. The damping needs a few to settle. An excursion, or a run of bad luck, takes dozens.
_SETTLING, _EXCURSIONS = 6, 48
# On fresh batches, one unlucky step can raise a small loss this much, and the next ones mend it.
_TOLERANCE = math.log(4)


class GaussNewton(NewtonType):
    name, label = "residual", "Gauss-Newton"
    schema: ClassVar = {
        GaussNewtonState: "plans rows fixed_rows damping opening loss ahead stale slack velocity lead share",
        Plans: "known uses",
    }

    def applies(self, situation: Situation) -> bool:
        return self.runtime.problem.residual_passes is not None and not situation.stationary

    def is_first_choice(self, situation: Situation) -> bool:
        return situation.saddle and self.runtime.problem.exact

    def begin(self, situation: Situation) -> Arm:
        """An excursion shows no gain until it ends, and a rival that gains steadily would win meanwhile."""
        length = LONGEST_EXCURSION if situation.intervening and self.runtime.problem.exact else _SETTLING
        iteration = (self.runtime.problem.residual_passes or 0.0) * self.runtime.pass_work
        terms = Terms(length * iteration, _EXCURSIONS * iteration, tolerance=_TOLERANCE)
        return Arm(self.name, terms, GaussNewtonState())

    def propose(self, arm: Arm, evaluator: Evaluator) -> tuple[Tensor | None, Move]:
        exact, generator = self.runtime.problem.exact, self.runtime.state.generator
        objective = evaluator.on_newest(with_decay=exact)
        rows = None if self.choice.automatic else self.choice.coarse_dim
        arm.state.fixed_rows = Residual(rows).fixed_rows(objective.size)
        with visiting(objective.params) as origin:
            if exact:
                found = full_batch_stride(objective, origin, arm.state, generator, stride(objective))
            else:
                found = averaged_stride(objective, origin, arm.state, generator)
        curvature = Curvature(found.loss, found.eigenvalues, 0.0, found.decrement)
        size, norm = float(found.point is not None), distance(origin, found.point)
        return found.point, Move(size, norm, curvature, exhausted=found.stuck and exact)

    def retreat(self, arm: Arm) -> None:
        arm.state.ahead = arm.state.velocity = arm.state.lead = None
        arm.state.damp(4.0)
