"""When the control takes steps, and when it is next compared, within the budget."""

import math
from dataclasses import dataclass

from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.control import Control
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.validation_state import ValidationState
from hybrid_opt.runtime.runtime import Runtime

# The metric may stay behind its best for this share of the fit's steps.
EXCURSION_SHARE = 0.1
# A slow start is over within this many steps. The control may reserve this share of the budget's rest for them.
_CONTROL_STEPS, _CONTROL_SHARE = 2000, 2 / 3


@dataclass
class ControlSchedule:
    state: ValidationState
    runtime: Runtime
    journal: Journal
    budget: Budget

    @property
    def running(self) -> Control | None:
        control = self.state.control
        return control if control and control.until is not None else None

    @property
    def compared(self) -> Control | None:
        """With `compare=True`, it steps to the end, whether or not the guard has a use for it."""
        return self.state.control if self.budget.compares and self.runtime.can_shadow else None

    @property
    def stepping(self) -> Control | None:
        return self.running or self.compared

    def start(self, again: bool = False) -> None:
        """A fit that the clock ends gets none: there, steps do not compare."""
        control, step = self.state.control, self.journal.step
        if (
            not control
            or control.until is not None
            or (control.has_run and not (again or (self.budget.compares and self.is_caught_up)))
        ):
            return
        behind, possible = step - control.reached, self.runtime.can_shadow and not self.budget.timed
        if possible and 2 * behind <= self._affordable and (behind or self.budget.planned < math.inf):
            control.until = self._after(behind or min(_CONTROL_STEPS, _CONTROL_SHARE * self._affordable))

    def hurry(self) -> None:
        """Its comparison is due now, if it has caught up."""
        if (control := self.running) and self.is_caught_up:
            control.until = self.journal.step

    @property
    def recent(self) -> Control | None:
        """One that lacks so few steps that the fit can do without them."""
        control, step = self.state.control, self.journal.step
        return control if control and step - control.reached <= EXCURSION_SHARE * self.budget.length(step) else None

    def extend(self, control: Control) -> None:
        """By as many steps again as the fit has taken since it left, as far as the budget allows."""
        control.until = self._after(min(self.journal.step - control.start, self._affordable))

    def stop(self) -> None:
        if control := self.running:
            control.until = None

    @property
    def _affordable(self) -> float:
        return self.budget.left(self.journal.counts.extra_work, self.journal.step)

    def _after(self, steps: float) -> int:
        """One comes in time for an average of the weights to follow it. The last comes before the last step, so that
        the user's own hooks act on the final weights.
        """
        step, planned = self.journal.step, self.budget.planned
        in_time = (1 - 2 * EXCURSION_SHARE) * planned
        return int(min(step + steps, in_time if step + 1 <= in_time and self.is_caught_up else planned - 1))

    @property
    def is_caught_up(self) -> bool:
        return self.state.control is not None and self.state.control.reached >= self.journal.step
