"""People plan in steps, so the extra work is capped at a multiple of the steps that they planned."""

import math
from dataclasses import dataclass

from hybrid_opt.policy.constants import CHECK_WORK, LEAST_BUDGET, LONGEST_INTERVAL

# A handback's checks before they reach their longest interval, with a few rollbacks.
_EARLY_CHECKS = 30


@dataclass
class Budget:
    """`planned` is infinite where the fit's length is not known."""

    multiple: float | None = None
    planned: float = math.inf

    @property
    def total(self) -> float:
        if self.multiple is None or self.planned == math.inf:
            return math.inf
        return max(self.multiple * self.planned, LEAST_BUDGET)

    def length(self, step: int) -> float:
        """The planned steps, or else those so far."""
        return step if self.planned == math.inf else self.planned

    def affords(self, extra_work: float, step: int) -> bool:
        """Whether the extra work may rise to `extra_work`, and leave enough to check on Adam until the fit ends."""
        if self.total == math.inf:
            return True
        checks = _EARLY_CHECKS + max(self.planned - step, 0) / LONGEST_INTERVAL
        return extra_work + CHECK_WORK * checks <= self.total
