"""The learning rates of fast mode: level for a quarter of the plan, and then falling linearly to zero."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from hybrid_opt.optim.rates import DECAY_SHARE
from hybrid_opt.runtime.optimizers import Group, rate_of
from hybrid_opt.runtime.schedulers import coming_peaks

Rate = float | Tensor


@dataclass
class Annealing:
    """`unit` is the user's learning rate: the highest among the groups, at the peak of their schedule."""

    unit: float
    # Each group's rate over the highest one's, as of the latest step at which any was above zero.
    shares: list[float] = field(default_factory=list)
    # Each group's highest rate, as foreseen or seen, and whether one has been below that.
    peaks: list[float] = field(default_factory=list)
    is_scheduled: bool = False

    @classmethod
    def of(cls, groups: list[Group], schedulers: list[tuple[Any, float]]) -> "Annealing":
        """Each scheduler comes with the number of its calls to come."""
        foreseen = coming_peaks(schedulers)
        peaks = [max(foreseen.get(id(group)) or _declared_peak(group), rate_of(group)) for group in groups]
        return cls(unit := max(peaks), [peak / unit for peak in peaks], peaks)

    def follow(self, groups: list[Group]) -> None:
        """The user's schedule only sets the groups' ratios. A floor that it falls to must not speed up a slow one."""
        present, known = list(map(rate_of, groups)), self.peaks or [self.unit * share for share in self.shares]
        self.is_scheduled |= any(rate != peak for rate, peak in zip(present, known, strict=False))
        self.peaks = list(map(max, present, known + [0.0] * len(groups)))
        if most := max(present):
            top = max(self.peaks)
            self.shares = [min(rate / most, peak / top) for rate, peak in zip(present, self.peaks, strict=True)]
        self.shares = (self.shares + [0.0] * len(groups))[: len(groups)]

    def rates(self, groups: list[Group], step: int, planned: float) -> list[float]:
        self.follow(groups)
        return [self.unit * share * decay(step, planned) for share in self.shares]

    def own_rates(self, groups: list[Group], step: int, planned: float) -> list[Rate]:
        """The user's schedule, wherever it is below the decay."""
        self.follow(groups)
        if (share := decay(step, planned)) == 1:
            return [group["lr"] for group in groups]
        pairs = ((group["lr"], peak * share) for group, peak in zip(groups, self.peaks, strict=True))
        return [own.clamp_max(most) if isinstance(own, Tensor) else min(own, most) for own, most in pairs]


def decay(step: int, planned: float) -> float:
    """RotatedAdam's own, so that it can repeat a run by itself."""
    return 1.0 if planned == math.inf else min(max(planned - step, 1) / (DECAY_SHARE * planned), 1.0)


def _declared_peak(group: Group) -> float:
    """A base rate of 1 or more says nothing: Noam's schedule is written so, with the whole rate in its factor."""
    base = float(group.get("initial_lr") or 0.0)
    return float(group.get("max_lr") or (base if base < 1 else 0.0))
