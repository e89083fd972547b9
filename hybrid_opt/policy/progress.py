"""Progress in a form that does not depend on the loss's scale, nor on its constant part, the `floor`."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

# A smaller gain could be no more than an optimizer's jitter coming to rest.
LEAST_GAIN = 0.02
# After this gain a plateau is behind. Less could be the optimizer's noise coming to rest.
ESCAPE_GAIN = 0.2
# A halving: more than any jitter, and more than a better fit to the same data.
CLEAR_GAIN = math.log(2)
# A hundredfold. No metric lags the training loss by so much, and no optimizer makes up so much by chance.
DECISIVE_GAIN = math.log(100)
# What has been learnt is the gain over a model that ignores its inputs. Below the first figure a stall is a plateau,
# and above the second it is a floor. In between it could be either.
NOTHING_LEARNT, MUCH_LEARNT = 0.3, 2.0


def gain(before: float, after: float, floor: float) -> float:
    """ln(before / after) above the floor, so that gains add up. Below it, the plain relative change."""
    if not math.isfinite(after):
        return -math.inf
    if before > floor and after > floor:
        return math.log(before - floor) - math.log(after - floor)
    return as_gain(before - after, before, after, floor)


def as_gain(difference: float, before: float, after: float, floor: float) -> float:
    """A small difference between losses of about this size."""
    return difference / (max(abs(before - floor), abs(after - floor)) or 1.0)


@dataclass(frozen=True)
class Comparison:
    """The loss of two sets of weights on the same batches. `error` is the gain's standard error."""

    before: float
    after: float
    error: float = 0.0
    floor: float = 0.0

    @classmethod
    def of(cls, before: Sequence[float], after: Sequence[float], floor: float) -> "Comparison | None":
        """None if no batch has a finite loss at the first ones."""
        pairs = [(old, new) for old, new in zip(before, after, strict=True) if math.isfinite(old)]
        if not pairs:
            return None
        old, new = (sum(side) / len(pairs) for side in zip(*pairs, strict=True))
        if not math.isfinite(new):
            return cls(old, math.inf, floor=floor)
        spread = statistics.stdev(a - b for a, b in pairs) if len(pairs) > 1 else 0.0
        return cls(old, new, as_gain(spread / math.sqrt(len(pairs)), old, new, floor), floor)

    @property
    def gain(self) -> float:
        return gain(self.before, self.after, self.floor)

    @property
    def figures(self) -> dict[str, float]:
        """For an event's details."""
        return {"loss_before": self.before, "loss_after": self.after}

    def harmed(self, tolerance: float) -> bool:
        """Worse by more than `tolerance`, and by more than the batches' noise explains."""
        return self.gain < -max(tolerance, 2 * self.error)

    def __str__(self) -> str:
        return f"the loss went from {self.before:.4g} to {self.after:.4g}"
