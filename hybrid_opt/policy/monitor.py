"""Finding stalls from the training loss and the gradient norm.

Mini-batch noise keeps the gradient norm up in a stuck run, so no threshold on it can work. The signals here are
ratios: the loss's progress, the uncertainty of that progress, and the layers' gradient norms against each other.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

from hybrid_opt.policy.progress import LEAST_GAIN, as_gain, gain

# Losses are read this many steps at a time, so that an accelerator is not kept waiting.
WINDOW = 10
# The gain from doubling a run's length: in a healthy run, below which it has stalled, and below which it is level.
_HEALTHY, STALLED, LEVEL = 0.3, 0.1, 0.05
# A loss without noise is slow below this gain a step, at which it halves in 200 steps.
_SLOW_RATE = math.log(2) / 200
# Gradients vanish where one layer's norm is below this share of another's.
VANISHING = 1e-3

_MOST_BUCKETS = 64


@dataclass(frozen=True)
class Window:
    """`WINDOW` steps: the mean loss and its variance, whether it fell at every step, and the last norm and rate."""

    loss: float
    variance: float
    smooth: bool
    gradient_norm: float
    learning_rate: float
    # The smallest weight matrix's gradient norm over the largest one's.
    gradient_balance: float = 1.0
    # How many times `WINDOW` steps it stands for.
    count: int = 1
    # The loss at its first step.
    opening: float = math.nan

    @property
    def steps(self) -> int:
        return WINDOW * self.count

    @staticmethod
    def summarize(losses: list[float], previous: float | None) -> tuple[float, float, bool]:
        """The first three fields. Noise is read from successive differences, which a slow trend hardly touches."""
        steps = [b - a for a, b in pairwise(losses if previous is None else [previous, *losses])]
        variance = sum(step * step for step in steps) / (2 * len(steps)) if steps else 0.0
        smooth = len(steps) >= WINDOW - 1 and all(step <= 0 for step in steps)
        return sum(losses) / len(losses), variance / len(losses), smooth


@dataclass
class Monitor:
    """Compares the latest quarter of its history with the quarter before. Each spans at least `patience` steps."""

    patience: int
    # Sums of [windows, loss, variance, learning rate]. Neighbours merge as the run grows, so memory is bounded.
    buckets: list[list[float]] = field(default_factory=list)
    width: int = 1
    smooth_windows: int = 0
    # Whether batches are known to differ. A fast fall hides their noise, so smooth windows prove nothing.
    noisy: bool = False
    # Whether the latest stall is one only if they agree.
    merely_slow: bool = False
    gradient_norm: float = math.nan
    gradient_balance: float = 1.0
    peak_gradient_norm: float = 0.0
    rate: float = 0.0
    peak_rate: float = 0.0
    first_loss: float | None = None
    peak_learning_rate: float = 0.0
    # Whether the loss is clearly going up, as it does while the weight of one of its terms grows.
    rising: bool = False
    # The loss's constant part.
    floor: float = 0.0
    # As of the latest look for a stall, and beyond noise: whether there was one, and whether the pace was poor.
    stuck: bool = False
    sluggish: bool = False

    def add(self, window: Window) -> None:
        if math.isfinite(window.loss + window.variance):
            for _ in range(window.count):
                self._add(replace(window, variance=window.variance * window.count))

    def _add(self, window: Window) -> None:
        self.smooth_windows += window.smooth
        self.peak_learning_rate = max(self.peak_learning_rate, window.learning_rate)
        self.first_loss = window.loss if self.first_loss is None else self.first_loss
        self.gradient_norm, self.gradient_balance = window.gradient_norm, window.gradient_balance
        if math.isfinite(window.gradient_norm):
            self.peak_gradient_norm = max(self.peak_gradient_norm, window.gradient_norm)
        if len(self.buckets) == _MOST_BUCKETS and self.buckets[-1][0] == self.width:
            self.buckets = [_sum(self.buckets[i : i + 2]) for i in range(0, _MOST_BUCKETS, 2)]
            self.width *= 2
        entry = [1.0, window.loss, window.variance, window.learning_rate]
        if self.buckets and self.buckets[-1][0] < self.width:
            entry = _sum([self.buckets.pop(), entry])
        self.buckets.append(entry)

    @property
    def vanishing(self) -> bool:
        return self.gradient_balance < VANISHING

    @property
    def needs_curvature(self) -> bool:
        return self.vanishing or self.gradient_norm == 0

    @property
    def warming_up(self) -> bool:
        """Whether the learning rate is still rising, or it is too soon to tell."""
        if (spans := self._spans()) is None:
            return True
        old, new = (rate / windows for windows, _, _, rate in spans)
        # A slower rise is a cyclic schedule near its peak.
        return new == 0 or new > 1.1 * old

    @property
    def loss(self) -> float:
        """The latest mean."""
        windows, loss, _, _ = spans[1] if (spans := self._spans()) else self.buckets[-1]
        return loss / windows

    @property
    def decayed(self) -> bool:
        """Whether a schedule has taken the learning rate well below its peak."""
        return bool(self.buckets) and self.buckets[-1][3] / self.buckets[-1][0] < self.peak_learning_rate / 2

    def is_level(self, step: int) -> bool:
        return not self.rising and self.rate * step * math.log(2) < LEVEL

    def restart(self) -> None:
        """Forget the losses, when another method takes over."""
        self.buckets, self.width, self.rate, self.stuck, self.sluggish = [], 1, 0.0, False, False

    def stall(self, step: int, least_gain: float, suspicious: bool = False) -> str | None:
        """Why the run counts as stalled, if it does: doubling its length would gain less than `least_gain`.

        Noise counts against that, unless the caller is `suspicious`. Also updates `rate`, the gain a step.
        """
        self.stuck = self.sluggish = False
        if self.buckets and self.gradient_norm == 0 and self.buckets[-1][3] > 0:
            return "the gradient is exactly zero"
        if (spans := self._spans()) is None:
            return None
        (old_windows, old_loss, old_variance, _), (new_windows, new_loss, new_variance, _) = spans
        before, after = old_loss / old_windows, new_loss / new_windows
        progress, apart = gain(before, after, self.floor), WINDOW * (old_windows + new_windows) / 2
        spread = math.sqrt(old_variance / old_windows**2 + new_variance / new_windows**2)
        error = as_gain(spread, before, after, self.floor)
        self.rate = max(progress, 0.0) / apart
        self.rising = progress < -max(3 * error, LEAST_GAIN)
        self.peak_rate = max(self.peak_rate, self.rate)

        steady = progress > 2 * error and self.rate > self.peak_rate / 2
        middle = step - WINDOW * new_windows / 2
        doublings = math.log2(max(middle, 1.0) / max(middle - apart, 1.0))
        self.sluggish = not self.warming_up and progress + error < _HEALTHY * doublings
        if self.warming_up or steady:
            return None
        self.stuck = progress + error < least_gain * doublings
        doubt = -error if self.vanishing else 0.0 if suspicious else error
        stalled = progress + doubt < least_gain * doublings
        slow = self.smooth_windows >= 2 and self.rate < _SLOW_RATE and (self.vanishing or not self.noisy)
        if not (stalled or slow):
            return None
        self.merely_slow = not (stalled or self.vanishing)
        reason = f"the loss went from {before:.4g} to {after:.4g} in {apart:.0f} steps"
        if self.peak_gradient_norm and math.isfinite(self.gradient_norm):
            reason += f", with the gradient norm at {self.gradient_norm / self.peak_gradient_norm:.1%} of its peak"
        return reason + (f" and one layer's at {self.gradient_balance:.0e} of another's" if self.vanishing else "")

    def _spans(self) -> tuple[list[float], list[float]] | None:
        count = max(math.ceil(self.patience / (WINDOW * self.width)), len(self.buckets) // 4)
        if len(self.buckets) < 2 * count:
            return None
        return _sum(self.buckets[-2 * count : -count]), _sum(self.buckets[-count:])


def _sum(buckets: list[list[float]]) -> list[float]:
    return [sum(column) for column in zip(*buckets, strict=True)]
