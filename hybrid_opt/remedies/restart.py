"""Undoing the damage of a plateau.

On its way to a constant prediction, Adam pushes hidden units into saturation, and no local step brings them back
quickly. But a constant needs only the output bias. The first weights with that bias have the same loss, and live units.
Where those weights are random and the signal dies in them, they are rescaled too.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.signal import equalize, look_untrained, output_layer
from hybrid_opt.curvature.vectors import assign, flatten, visiting
from hybrid_opt.remedies.protocol import Problem, Proposal, Terms

# A signal that shrinks by more than this between the first layer and the last has died.
_DEAD = 30.0


@dataclass
class RestartState:
    """The weights at step 0, on the CPU, for as long as they may be wanted."""

    weights: Tensor | None = None
    # Whether the whole model is being trained. Beside a frozen part, the rest is taken to be pretrained too.
    whole: bool = False


class Restart:
    """Its one step opens a phase: to the first weights, with the last layer's bias set to give today's mean output."""

    name, terms = "restart", Terms()

    def __init__(self, state: RestartState) -> None:
        self.state = state
        # By how much the signal shrank, if the last step rescaled the weights.
        self.shrinkage: float | None = None
        # That step's end without the rescaling, which adds noise to the output. It shows whether anything was learnt.
        self.unscaled: Tensor | None = None

    def applies(self, problem: Problem) -> bool:
        return self.state.weights is not None and not problem.exact

    def step(self, objective: Objective) -> Proposal:
        return Proposal.between(flatten(objective.params), self._rewound(objective))

    def retreat(self) -> None:
        self.state.weights = None

    def _rewound(self, objective: Objective) -> Tensor | None:
        params, ranks = objective.params, objective.ranks
        weight, bias, present = output_layer(objective)
        position = next((i for i, param in enumerate(params) if param is bias), -1)
        if self.state.weights is None or not ranks.same(position) or position < 0 or weight is None:
            return None
        first = self.state.weights.to(params[0].device)
        objective.spend(cost.seconds(elements=50 * len(first), dtype=first.dtype))

        def with_present_mean() -> Tensor | None:
            _, bias_then, then = output_layer(objective)
            if not ranks.all(bias_then is bias):
                return None
            params[position].data.add_(ranks.mean(present - then))
            return flatten(params)

        with visiting(params, first):
            self.unscaled = with_present_mean()
            if self.unscaled is None or not ranks.all(self.state.whole and look_untrained(params)):
                return self.unscaled
            (shrinkage,) = ranks.mean_of(equalize(objective, weight))
            if not _DEAD < shrinkage < math.inf:
                return self.unscaled
            self.shrinkage = shrinkage
            assign(params, ranks.mean(flatten(params)))
            return with_present_mean()
