"""Handing back to Adam.

A remedy leaves larger weights, which amplify Adam's updates. So Adam's step starts small, and doubles at each check
that finds no harm, as far as a rehearsal shows that to be safe.
"""

from dataclasses import dataclass

from hybrid_opt.policy.constants import (
    CLEAN_CHECKS,
    FIRST_INTERVAL,
    FIRST_SCALE,
    LEAST_SCALE,
    LONGEST_INTERVAL,
    SAFE_RISE,
)


@dataclass
class Handback:
    last_check: int
    gain_at_stake: float
    scale: float = FIRST_SCALE
    interval: int = FIRST_INTERVAL
    clean_checks: int = 0
    # Whether the present step has been rehearsed. Until then, Adam stands still.
    vetted: bool = True

    def check_due(self, step: int) -> bool:
        return step - self.last_check >= min(self.interval * 2**self.clean_checks, LONGEST_INTERVAL)

    @property
    def tolerance(self) -> float:
        """A larger step raises the loss before it lowers it, so part of the phase's gain may be put at risk."""
        return min(max(self.gain_at_stake / 2, 0.05), SAFE_RISE)

    @property
    def ramping(self) -> bool:
        """Whether Adam's step is still growing. One that has been cut may be as large as it can safely be."""
        return self.scale < 1 and self.interval == FIRST_INTERVAL

    @property
    def finished(self) -> bool:
        return self.clean_checks >= CLEAN_CHECKS and self.scale == 1

    def limit(self, safe: float) -> None:
        """A step that may not grow is looked at less and less often, but never for the last time."""
        self.vetted = True
        if safe < self.scale:
            self.scale, self.interval = max(safe, LEAST_SCALE), min(2 * self.interval, LONGEST_INTERVAL)
            self.clean_checks = 0

    def record(self, step: int, harmed: bool) -> None:
        self.last_check, self.vetted = step, False
        if harmed:
            self.scale = max(self.scale / 4, LEAST_SCALE)
            self.interval, self.clean_checks = min(2 * self.interval, LONGEST_INTERVAL), 0
        elif self.scale < 1:
            self.scale *= 2
        else:
            self.clean_checks += 1
