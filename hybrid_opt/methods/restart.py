"""Undoing the damage of a plateau.

On its way to a constant prediction, Adam pushes hidden units into saturation, and no local step brings them back
quickly. But a constant needs only the output bias. The first weights with that bias have the same loss, and live units.
Where those weights are random and the signal dies in them, they are rescaled too.
"""

import math

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.signal import equalize, look_untrained, output_layer
from hybrid_opt.curvature.vectors import assign, flatten, visiting
from hybrid_opt.methods.method import Arm, Move, NewtonType, Situation, Terms, distance
from hybrid_opt.runtime.evaluator import Evaluator

# A signal that shrinks by more than this between the first layer and the last has died.
_DEAD = 30.0


class Restart(NewtonType):
    """Its one step goes to the first weights, with the last layer's bias set to give today's mean output."""

    name = label = "restart"
    opens = True

    def applies(self, situation: Situation) -> bool:
        return situation.stalled and situation.unlearnt and self.runtime.first_weights() is not None

    def begin(self, situation: Situation) -> Arm:
        return Arm(self.name, Terms(0.0))

    def propose(self, arm: Arm, evaluator: Evaluator) -> tuple[Tensor | None, Move]:
        objective, kept, first = evaluator.on_groups(), self.runtime.state.first, self.runtime.first_weights()
        params, ranks, details = objective.params, objective.ranks, {}
        weight, bias, present = output_layer(objective)
        position = next((i for i, param in enumerate(params) if param is bias), -1)
        if not (kept and first and ranks.same(position)) or position < 0 or weight is None:
            return None, Move(0.0, 0.0, exhausted=True)
        objective.spend(cost.seconds(elements=50 * objective.size, dtype=params[0].dtype))

        def with_present_mean() -> Tensor | None:
            _, bias_then, then = output_layer(objective)
            if not ranks.all(bias_then is bias):
                return None
            params[position].data.add_(ranks.mean(present - then))
            return flatten(params)

        with visiting(params, flatten(first).to(params[0].device)) as origin:
            point = with_present_mean()
            if point is not None and ranks.all(kept.whole and look_untrained(params)):
                (shrinkage,) = ranks.mean_of(equalize(objective, weight))
                if _DEAD < shrinkage < math.inf:
                    assign(params, ranks.mean(flatten(params)))
                    point, details = with_present_mean(), {"shrinkage": shrinkage}
        return point, Move(1.0, distance(origin, point), exhausted=point is None, details=details)
