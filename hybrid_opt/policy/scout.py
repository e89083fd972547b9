"""Scouting: a remedy trains a copy of the weights with a small share of the work, in a race with Adam.

A run that still improves never stalls, however slow it is. The race measures what it is missing.
"""

import math
from dataclasses import dataclass, field

from hybrid_opt.policy import constants
from hybrid_opt.policy.constants import CHECK_WORK, SCOUT_LEAD
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.remedies.protocol import Terms


@dataclass
class Scout:
    """`remedy` is None until the loss has been looked at."""

    remedy: str | None = None
    terms: Terms = field(default_factory=Terms)
    retired: bool = False
    horizon: float = constants.SCOUT_HORIZON
    work: float = 0.0
    # Whether it is on a trip: a run of steps, and then a look at who is ahead.
    out: bool = False
    # The step at which the copy was made, if there is one, and the work done until then.
    forked: int | None = None
    work_at_fork: float = 0.0
    # The step of the next look between trips, while the copy is far ahead.
    next_look: float = math.inf
    # On a plateau: the most extra credit for one long trip, and whether that is yet to start from the first weights.
    grant: float = 0.0
    rewinds: bool = False

    def credit(self, step: int, planned: float) -> float:
        granted = min(self.grant, constants.GRANTED_SPANS * self.terms.span)
        return constants.SCOUT_SHARE * max(step, min(planned, self.horizon)) + granted - self.work

    def is_due(self, step: int, planned: float) -> bool:
        if self.retired or step < constants.FIRST_SCOUT:
            return False
        looking = step >= self.next_look and self.credit(step, planned) >= CHECK_WORK
        return self.out or looking or self._affords_trip(step, planned)

    def hire(self, remedy: str | None, terms: Terms, step_seconds: float) -> None:
        self.remedy, self.terms, self.retired = remedy, terms, remedy is None
        self.horizon = min(constants.SCOUT_HORIZON, constants.SCOUT_SECONDS / max(step_seconds, 1e-9))

    def should_step(self, step: int, planned: float) -> bool:
        """If not, it is time to look. A trip starts with a look too, if there is a copy that may have fallen behind."""
        if self.forked is None and self._affords_trip(step, planned):
            self.out, self.forked, self.work_at_fork = True, step, self.work
            return True
        return self.out and self.credit(step, planned) >= self.terms.step + 3 * CHECK_WORK

    def speedup(self, lead: Comparison, step: int, adam_rate: float) -> float:
        """Adam's work to get where the copy is, over the copy's. Adam's loss falls about as a power of its steps."""
        assert self.forked is not None
        if lead.gain - 2 * lead.error < SCOUT_LEAD:
            return 0.0
        power = max(adam_rate * step, constants.HEALTHY_GAIN)
        catching_up = step * math.expm1(min(lead.gain / power, 50.0))
        return (step - self.forked + catching_up) / max(self.work - self.work_at_fork, 1.0)

    def record(self, lead: Comparison, step: int, planned: float) -> None:
        """Of a look that did not lead to a switch."""
        assert self.forked is not None
        self.next_look = step + max(step // 2, step - self.forked) if lead.gain > SCOUT_LEAD else math.inf
        if self.out:
            self.out = False
        elif lead.harmed():
            self.recall()
        else:
            self.out = self._affords_trip(step, planned)

    def recall(self) -> None:
        self.out, self.forked, self.next_look = False, None, math.inf

    def _affords_trip(self, step: int, planned: float) -> bool:
        trip = max(self.terms.trip, self.terms.step, constants.LEAST_TRIP)
        # The first look, at the loss or at the copy, must leave enough.
        looks = 3 if self.forked is None else 4
        return self.credit(step, planned) >= trip + (looks * CHECK_WORK if self.remedy else 0.0)
