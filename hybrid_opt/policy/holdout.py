"""Judging a remedy's steps by the validation metric. Values are signed here, so that lower is better."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from hybrid_opt.policy import constants
from hybrid_opt.policy.handback import Handback

# "worse" may still come back, and "overfitting" is given up.
Standing = Literal["better", "no worse", "worse", "overfitting"]
_REMEMBERED = 12


@dataclass
class Watch:
    """From the first step of a remedy until Adam has the weights back."""

    # The metric before that step, its best since, and its latest.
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
    # The handback that the remedy interrupted.
    earlier: Handback | None = None
    # Each EarlyStopping's best score and count at the start.
    stoppers: list[tuple[float, int]] = field(default_factory=list)

    # The steps up to the best one.
    start: int = 0
    steps_to_best: int = 0

    @property
    def has_won(self) -> bool:
        """Whether the gain is too large, or took too many steps, to be given up."""
        share = (self.first - self.best) / (_size(self.first) or 1.0)
        return share > (constants.SLOW_WIN if self.steps_to_best > constants.QUICK_STEPS else constants.QUICK_WIN)


@dataclass
class Holdout:
    # The metric at the first validation, or before a remedy if that was worse, and
    # at the latest ones that were Adam's own.
    first: float | None = None
    history: list[float] = field(default_factory=list)
    watch: Watch | None = None
    # The cost of one validation, in Adam steps.
    cost: float = 1.0
    overfits: int = 0
    # The best value that any remedy has reached. Its weights are kept until the fit ends.
    reserve: float | None = None
    # The metric at the weights to which Adam was last sent back.
    sent_back_to: float | None = None

    @property
    def starts_over(self) -> bool:
        """Whether overfitting takes back all of a remedy's steps.

        Its best weights lie next to those that overfit, and Adam's own path may find better ones, unless it has got
        nowhere since the last time.
        """
        assert self.watch is not None
        first, earlier = self.watch.first, self.sent_back_to
        stuck = earlier is not None and abs(first - earlier) < constants.CLEARLY_WORSE * _size(earlier)
        return self.watch.best == first or not (self.watch.has_won or stuck)

    def reserves(self) -> bool:
        """Whether the watch's best weights become the reserve."""
        assert self.watch is not None
        if better := self.watch.best < min(self.watch.first, math.inf if self.reserve is None else self.reserve):
            self.reserve, self.first = self.watch.best, self._worst(self.watch.first)
        return better

    def falls_short(self, value: float) -> bool:
        """Of the reserve."""
        return self.reserve is not None and value - self.reserve > self._noise(self.reserve, self.reserve)

    def remember(self, value: float) -> None:
        if math.isfinite(value):
            self.first = value if self.first is None else self.first
            self.history = [*self.history, value][-_REMEMBERED:]

    def is_due(self, work: float) -> bool:
        assert self.watch is not None
        gap = max(self.cost / constants.VALIDATION_SHARE, constants.CHECKED_SHARE * (work - self.watch.first_work))
        return work - self.watch.work >= gap

    def judge(self, value: float, step: int, work: float, fitted: float, patience: float) -> Standing:
        """`fitted` is the training loss's gain since the best one. A `patience` of 0 ends the matter."""
        watch = self.watch
        assert watch is not None
        previous, watch.latest, watch.checked, watch.work = watch.latest, value, step, work
        if value < watch.best:
            watch.best, watch.passed, watch.steps_to_best = value, step, step - watch.start
            return "better"
        excess, size = value - watch.best, _size(watch.best)
        if watch.best == math.inf or excess <= self._noise(watch.first, watch.best):
            watch.passed = step
            return "no worse"
        if not patience:
            return "overfitting"
        # A PINN's error often rises for a while on the way to its solution.
        lasting = step - watch.passed >= patience * 2**self.overfits and excess > constants.CLEARLY_WORSE * size
        # Near zero, one check alone can double by chance.
        plain = lasting or min(value, previous) - watch.best > size or fitted > constants.IDLE_FIT
        return "overfitting" if plain and fitted > constants.LEAST_GAIN else "worse"

    def _noise(self, first: float, best: float) -> float:
        """Twice the usual rise between two of Adam's validations. A constant in the metric cannot widen it."""
        rises = [max(later - earlier, 0.0) for earlier, later in pairwise(self.history)]
        jitter = 2 * math.sqrt(sum(rise**2 for rise in rises) / len(rises)) if rises else 0.0
        size, fall = _size(best), self._worst(first) - best
        return max(min(jitter, constants.CLEARLY_WORSE * size), constants.LEAST_NOISE * min(size, fall))

    def _worst(self, value: float) -> float:
        return value if self.first is None else max(value, self.first)


def _size(value: float) -> float:
    """For a share that should rise, such as an accuracy, the part that is missing counts too."""
    return min(-value, 1 + value) if -1 < value < 0 else abs(value)
