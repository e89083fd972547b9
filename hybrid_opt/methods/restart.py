"""Undoing the damage of a plateau.

On its way to a constant prediction, an optimizer can saturate units or attention, and no local step brings them back
quickly. But a constant needs only the output bias. The first weights with that bias have about the same loss, and are
alive. Where those weights are random and the signal dies in them, they are rescaled too.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.curvature.signal import equalize, output_layer
from hybrid_opt.curvature.vectors import assign, flatten, visiting
from hybrid_opt.methods.method import Arm, Move, NewtonType, Situation, Terms, distance
from hybrid_opt.runtime.evaluator import Evaluator

# A signal that shrinks by more than this between the first layer and the last has died.
_DEAD = 30.0


@dataclass
class RestartState:
    # Only where gradients vanish: a residual path carries a signal that its layers would seem to lose.
    rescales: bool


class Restart(NewtonType):
    """Its one step goes to the first weights, with the last layer's bias set to give today's mean output."""

    name = label = "restart"
    schema: ClassVar = {RestartState: "rescales"}
    opens = True

    def applies(self, situation: Situation) -> bool:
        stuck = situation.stalled and (situation.unlearnt or situation.plateau)
        return stuck and self.runtime.first_weights() is not None

    def begin(self, situation: Situation) -> Arm:
        return Arm(self.name, Terms(0.0), RestartState(situation.vanishing))

    def propose(self, arm: Arm, evaluator: Evaluator) -> tuple[Tensor | None, Move]:
        objective, kept, first = evaluator.on_groups(), self.runtime.state.first, self.runtime.first_weights()
        if not (kept and first):
            return None, Move(0.0, 0.0, exhausted=True)
        params, ranks, details = objective.params, objective.ranks, {}
        weight, bias, present = output_layer(objective)
        position = next((i for i, param in enumerate(params) if param is bias), -1)
        objective.spend(cost.seconds(elements=50 * objective.size, dtype=params[0].dtype))

        def refit_bias() -> None:
            _, bias_then, then = output_layer(objective)
            if ranks.same(position) and ranks.all(position >= 0 and bias_then is bias):
                params[position].data.add_(ranks.mean(present - then))

        with visiting(params, flatten(first).to(params[0].device)) as origin:
            refit_bias()
            point = flatten(params)
            if ranks.all(arm.state.rescales and kept.whole and weight is not None and not trained_share(params)):
                assert weight is not None
                (shrinkage,) = ranks.mean_of(equalize(objective, weight))
                if _DEAD < shrinkage < math.inf:
                    assign(params, ranks.mean(flatten(params)))
                    refit_bias()
                    point, details = flatten(params), {"shrinkage": shrinkage}
        norm = distance(origin, point)
        return point, Move(1.0, norm, exhausted=not norm, details=details)
