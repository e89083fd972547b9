"""The learning rates of fast mode: level for half of the plan, and then falling linearly to zero."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from hybrid_opt.runtime.optimizers import Group, rate_of

Rate = float | Tensor
# The share of the plan over which the rate falls. From 0.3 to 1 the results are much alike, and best near here.
DECAY_SHARE = 0.5


@dataclass
class Annealing:
    """`unit` is the user's learning rate: the highest among the groups, at the peak of their schedule."""

    unit: float
    # Each group's rate over the highest one's, as of the latest step at which any was above zero.
    shares: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, groups: list[Group]) -> "Annealing":
        peaks = [float(group.get("max_lr") or group.get("initial_lr") or group["lr"]) for group in groups]
        return cls(unit := max(peaks), [peak / unit for peak in peaks])

    def rates(self, groups: list[Group], step: int, planned: float) -> list[float]:
        """The user's schedule only sets the groups' ratios."""
        present, known = list(map(rate_of, groups)), self.shares + [0.0] * len(groups)
        self.shares = [rate / most for rate in present] if (most := max(present)) else known[: len(groups)]
        return [self.unit * share * decay(step, planned) for share in self.shares]

    def own_rates(self, groups: list[Group], step: int, planned: float) -> list[Rate]:
        """The user's schedule, wherever it is below the decay."""
        if decay(step, planned) == 1:
            return [group["lr"] for group in groups]
        pairs = zip((group["lr"] for group in groups), self.rates(groups, step, planned), strict=True)
        return [own.clamp_max(most) if isinstance(own, Tensor) else min(own, most) for own, most in pairs]


def decay(step: int, planned: float) -> float:
    return 1.0 if planned == math.inf else min(max(planned - step, 1) / (DECAY_SHARE * planned), 1.0)
