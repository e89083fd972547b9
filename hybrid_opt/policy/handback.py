"""Handing back to Adam.

SigmaSVD leaves larger weights, which amplify Adam's updates: five steps at the full learning rate can undo a whole
phase. So Adam's step starts small and doubles at each check that finds no harm. Damage can show late, so checks go
on at the full step, further and further apart.
"""

from dataclasses import dataclass

FIRST_SCALE = 1 / 32
_LEAST_SCALE = 2.0**-20
_FIRST_INTERVAL = 30
# Time for the ramp, and for as many steps at the full rate, before Adam is judged again.
RAMP_STEPS = 10 * _FIRST_INTERVAL
_LONGEST_INTERVAL = 640
_CLEAN_CHECKS_AT_FULL_SCALE = 7


@dataclass
class Handback:
    last_check: int
    gain_at_stake: float
    scale: float = FIRST_SCALE
    interval: int = _FIRST_INTERVAL
    clean_checks: int = 0

    def check_due(self, step: int) -> bool:
        return step - self.last_check >= min(self.interval * 2**self.clean_checks, _LONGEST_INTERVAL)

    @property
    def tolerance(self) -> float:
        """A larger step raises the loss before it lowers it, so part of the phase's gain may be put at risk."""
        return min(max(self.gain_at_stake / 2, 0.05), 0.6)

    @property
    def finished(self) -> bool:
        return self.clean_checks >= _CLEAN_CHECKS_AT_FULL_SCALE

    def record(self, step: int, harmed: bool) -> None:
        self.last_check = step
        if harmed:
            self.scale = max(self.scale / 4, _LEAST_SCALE)
            self.interval, self.clean_checks = min(2 * self.interval, _LONGEST_INTERVAL), 0
        elif self.scale < 1:
            self.scale *= 2
        else:
            self.clean_checks += 1
