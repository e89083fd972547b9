"""The ramp at a handback.

Other methods leave larger weights, which amplify the optimizer's updates. So its step starts small, and doubles at each
check that finds no harm, as far as a rehearsal shows that to be safe.
"""

from dataclasses import dataclass, replace

from hybrid_opt.methods.optimizer import LEAST_RATE

# Five steps at the full rate can undo an intervention.
FIRST_SCALE = 1 / 32
# Damage can show late, so checks go on at the full step, further and further apart: for about 2,200 steps.
FIRST_INTERVAL, LONGEST_INTERVAL, _CLEAN_CHECKS = 30, 640, 7


@dataclass
class Handback:
    last_check: int
    scale: float = FIRST_SCALE
    interval: int = FIRST_INTERVAL
    clean_checks: int = 0
    # Whether the present step has been rehearsed. Until then, the optimizer stands still.
    rehearsed: bool = False

    def resumed(self, step: int) -> "Handback":
        """After a break, from other weights."""
        return replace(self, last_check=step, rehearsed=False)

    def check_due(self, step: int) -> bool:
        return step - self.last_check >= min(self.interval * 2**self.clean_checks, LONGEST_INTERVAL)

    @property
    def ramping(self) -> bool:
        """Whether the step is still growing. One that has been cut may be as large as it can safely be."""
        return self.scale < 1 and self.interval == FIRST_INTERVAL

    @property
    def finished(self) -> bool:
        return self.clean_checks >= _CLEAN_CHECKS and self.scale == 1

    def limit(self, safe: float) -> None:
        """A step that may not grow is looked at less and less often, but never for the last time."""
        self.rehearsed = True
        if safe < self.scale:
            self._cut(safe)

    def record(self, step: int, harmed: bool) -> None:
        self.last_check, self.rehearsed = step, False
        if harmed:
            # Half would be the step that led up to the harm.
            self._cut(self.scale / 4)
        elif self.scale < 1:
            self.scale *= 2
        else:
            self.clean_checks += 1

    def _cut(self, scale: float) -> None:
        self.scale, self.interval = max(scale, LEAST_RATE), min(2 * self.interval, LONGEST_INTERVAL)
        self.clean_checks = 0
