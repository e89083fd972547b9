"""Judging the validation metric. Its values are signed here, so that lower is better."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from hybrid_opt.policy.progress import LEAST_GAIN

# "worse" may still come back, and "overfitting" is given up.
Standing = Literal["better", "no worse", "worse", "overfitting"]

# The optimizer's own validations from which the metric's noise is read.
_REMEMBERED = 12
# As shares of the metric: a rise below the first is noise, and one above the second is not.
_LEAST_NOISE, _CLEARLY_WORSE = 0.01, 0.05
# A hundredfold. No metric lags the training loss by so much, and no optimizer makes up so much by chance.
DECISIVE_GAIN = math.log(100)


@dataclass
class Track:
    """The metric during one intervention."""

    # Before it, at its best since, and at the latest check.
    first: float
    best: float
    latest: float
    # The training loss at the best one.
    loss: float
    # The steps of the latest check, and of the latest one that found no harm.
    checked: int
    passed: int
    # The fit's work at the start and at the latest check.
    first_work: float
    work: float

    def judge(self, value: float, step: int, noise: float, fitted: float, patience: float) -> Standing:
        """`fitted` is the training loss's gain since the best one. A `patience` of 0 ends the matter."""
        previous, self.latest, self.checked = self.latest, value, step
        if value < self.best:
            self.best, self.passed = value, step
            return "better"
        excess, size = value - self.best, size_of(self.best)
        if self.best == math.inf or excess <= noise:
            self.passed = step
            return "no worse"
        if not patience:
            return "overfitting"
        # A PINN's error often rises for a while on the way to its solution.
        lasting = step - self.passed >= patience and excess > _CLEARLY_WORSE * size
        # Near zero, one check alone can double by chance.
        plain = lasting or min(value, previous) - self.best > size or fitted > DECISIVE_GAIN
        return "overfitting" if plain and fitted > LEAST_GAIN else "worse"


@dataclass
class History:
    """The metric under the user's optimizer: at its worst, as far as is known, and at the latest validations."""

    worst: float | None = None
    values: list[float] = field(default_factory=list)

    def add(self, value: float) -> None:
        if math.isfinite(value):
            self.worst = value if self.worst is None else self.worst
            self.values = [*self.values, value][-_REMEMBERED:]

    def noise(self, first: float, best: float) -> float:
        """Twice the usual rise between two validations. A constant in the metric cannot widen it."""
        rises = [max(later - earlier, 0.0) for earlier, later in pairwise(self.values)]
        jitter = 2 * math.sqrt(sum(rise**2 for rise in rises) / len(rises)) if rises else 0.0
        size, fall = size_of(best), (first if self.worst is None else max(first, self.worst)) - best
        return max(min(jitter, _CLEARLY_WORSE * size), _LEAST_NOISE * min(size, fall))

    def is_clearly_worse(self, best: float, latest: float) -> bool:
        """Not by a rise that is slight beside the metric, or beside how far it had fallen."""
        return latest - best > max(_CLEARLY_WORSE * size_of(best), _LEAST_NOISE * ((self.worst or best) - best))


def size_of(value: float) -> float:
    """For a share that should rise, such as an accuracy, the part that is missing counts too."""
    return min(-value, 1 + value) if -1 < value < 0 else abs(value)


def improvement(before: float, after: float) -> float:
    """As a gain: ln 2 where half of the metric's size has gone."""
    share = (before - after) / (size_of(before) or 1.0) if before < math.inf else float(after < math.inf)
    return -math.log1p(-share) if share < 1 else math.inf
