"""How much extra work may be done. All of it is capped, and work that has not paid is held to a small share."""

import math
from dataclasses import dataclass

from hybrid_opt.policy.handback import LONGEST_INTERVAL

# However short the fit, it may use this much.
LEAST_BUDGET = 2000.0
# The work of one check, and how many a handback makes before they reach their longest interval.
_CHECK_WORK, _EARLY_CHECKS = 2.0, 30
# Of the fit's work. With the watching, and errors in the count, a run that gains nothing stays within 3%.
_UNPAID_SHARE = 0.018
# Trials of a leader's rivals take this share. Errors can fall as the fourth power of the time.
_RIVAL_SHARE = 0.08
# A switch is worth most early on, so those shares may draw ahead on the plan: this many steps, or counted seconds.
_HORIZON, _HORIZON_SECONDS = 5000, 25.0
# Of a race's planned steps. With their scoring, the trials then take under a tenth of its time.
_RACE_SHARE = 0.06
# A race of unknown length is taken to last at least this many steps.
_UNPLANNED = 1000
# On a plateau the optimizer gains nothing with the time that is saved, so the share draws on far more.
_PLATEAU_HORIZON = 250_000
# Of the steps spent on a plateau: where nothing has been learnt they were wasted, and otherwise it may be the floor.
_WASTED_SHARE, _DOUBTFUL_SHARE = 0.5, 0.05
# Without noise a stall is nearly always one that curvature ends. This pays for a probe and two long trials.
_FULL_BATCH_WORK = 1000.0
# In counted seconds, what nobody would miss: to end a plain stall, and to explain any trouble.
_RESCUE_SECONDS, LOOK_SECONDS = 1.5, 0.25


@dataclass
class Budget:
    """`planned` is infinite where the fit's length is not known. `timed` says that the clock may end it sooner."""

    multiple: float | None = None
    planned: float = math.inf
    timed: bool = False
    # What looking and searching have cost since they last paid, and what the present intervention's rivals have.
    unpaid: float = 0.0
    rivalry: float = 0.0
    # In fast mode, the step at which `max_time` will end the fit at its pace so far. It is not stored.
    deadline: float = math.inf
    # Whether the user has asked for the control. Its steps then come on top of the cap.
    compares: bool = False

    @property
    def end(self) -> float:
        """The step that fast mode's decay aims at."""
        return min(self.planned, self.deadline)

    @property
    def total(self) -> float:
        if self.multiple is None or self.planned == math.inf:
            return math.inf
        return max(self.multiple * self.planned, LEAST_BUDGET)

    def length(self, step: int) -> float:
        """The planned steps, or else those so far."""
        return step if self.planned == math.inf else self.planned

    def left(self, extra_work: float, step: int) -> float:
        """Under the cap, with enough kept back to check on the optimizer until the fit ends."""
        if self.total == math.inf:
            return math.inf
        checks = _CHECK_WORK * (_EARLY_CHECKS + max(self.planned - step, 0) / LONGEST_INTERVAL)
        return self.total + step * self.compares - extra_work - checks

    def for_rivals(self, work: float, step_seconds: float) -> float:
        return _RIVAL_SHARE * max(work, self._horizon(step_seconds)) - self.rivalry

    def for_race(self, step: int, step_work: float) -> float:
        """`step_work` is that of the leader's step."""
        return _RACE_SHARE * step_work * (max(step, _UNPLANNED) if self.end == math.inf else self.end) - self.rivalry

    def for_healthy_run(self, work: float, step_seconds: float) -> float:
        return _UNPAID_SHARE * max(work, self._horizon(step_seconds)) - self.unpaid

    def for_trouble(self, work: float, step_seconds: float) -> float:
        return max(self.for_healthy_run(work, step_seconds), LOOK_SECONDS / step_seconds - self.unpaid)

    def for_plateau(self, work: float, step_seconds: float, steps: float, plain: bool) -> float:
        """After `steps` on it. It is `plain` if it cannot be the floor."""
        share = _UNPAID_SHARE * max(work, min(self.planned, _PLATEAU_HORIZON))
        waited = max(_WASTED_SHARE * steps, _RESCUE_SECONDS / step_seconds) if plain else _DOUBTFUL_SHARE * steps
        return max(share, waited) - self.unpaid

    def for_full_batch(self) -> float:
        """At a stall."""
        return _FULL_BATCH_WORK - self.unpaid

    def _horizon(self, step_seconds: float) -> float:
        return min(self.planned, _HORIZON, _HORIZON_SECONDS / step_seconds)
