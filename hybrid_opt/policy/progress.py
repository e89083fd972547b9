"""Progress in a form that does not depend on the loss's scale."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass


def gain(before: float, after: float) -> float:
    """ln(before / after), so that gains add up. A loss that is not positive gets the plain relative change."""
    if not math.isfinite(after):
        return -math.inf
    if before > 0 and after > 0:
        return math.log(before) - math.log(after)
    return (before - after) / (max(abs(before), abs(after)) or 1.0)


@dataclass(frozen=True)
class Comparison:
    """The loss on the same reference batches at the last good weights and now. `error` is the gain's standard error."""

    before: float
    after: float
    error: float = 0.0

    @classmethod
    def of(cls, before: Sequence[float], after: Sequence[float]) -> "Comparison | None":
        """None if no batch has a finite loss at the last good weights."""
        pairs = [(old, new) for old, new in zip(before, after, strict=True) if math.isfinite(old)]
        if not pairs:
            return None
        old, new = (sum(side) / len(pairs) for side in zip(*pairs, strict=True))
        if not math.isfinite(new):
            return cls(old, math.inf)
        spread = statistics.stdev(a - b for a, b in pairs) if len(pairs) > 1 else 0.0
        return cls(old, new, spread / math.sqrt(len(pairs)) / (max(abs(old), abs(new)) or 1.0))

    @property
    def gain(self) -> float:
        return gain(self.before, self.after)

    @property
    def figures(self) -> dict[str, float]:
        """For an event's details."""
        return {"loss_before": self.before, "loss_after": self.after}

    def harmed(self, tolerance: float = 0.05) -> bool:
        """Worse by more than `tolerance`, and by more than the batches' noise explains."""
        return self.gain < -max(tolerance, 2 * self.error)

    def __str__(self) -> str:
        return f"the reference loss went from {self.before:.4g} to {self.after:.4g}"
