"""A stint: a cheap remedy stands in for Adam. It is steered by the training loss alone, so it needs no replay."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from hybrid_opt.policy import constants
from hybrid_opt.policy.constants import WINDOW
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.progress import as_gain, gain
from hybrid_opt.remedies.protocol import Standing

# What a window showed: a new best or a marked fall at the end of a span, a rise or a large one, or none of these.
Sign = Literal["better", "escape", "strain", "damage", "none"]
_LEAST_FACTOR = 1 / 64


@dataclass
class Stint:
    """`factor` is the share of the rate that should suit the remedy. `best` is the lowest mean loss of a span."""

    terms: Standing
    start: int
    blind_loss: float
    loss_before: float
    best: float
    # The loss and the step at the latest marked fall.
    level: float
    level_step: int
    # Whether there has been one, in this stint or in the phase before it.
    escaped: bool = False
    factor: float = constants.FIRST_FACTOR
    # A rise of the loss lowers the first limit for a while. A floor lowers the second for good.
    ceiling: float = math.inf
    decay: float = 1.0
    # The step of the latest new best, or of the latest decay.
    best_step: int = 0
    # The place in the sweep of rates, and the step at which it was reached.
    turn: int = 0
    turn_step: int = 0
    failures: int = 0
    # Windows in a row that have shown a rise.
    strained: int = 0
    # Whether a rollback has failed to bring the loss back, so that the loss itself must have changed.
    drifting: bool = False
    # Sums over the present span's windows.
    windows: int = 0
    total: float = 0.0
    latest: Window | None = None
    # The loss's constant part.
    floor: float = 0.0
    # Whether it began on a plateau that Adam might have left too. Then only abrupt falls show that it is needed.
    speculative: bool = False

    @classmethod
    def begin(cls, terms: Standing, step: int, blind_loss: float, loss: float, escaped: bool, floor: float) -> "Stint":
        rest: dict[str, Any] = {"best_step": step, "turn_step": step, "floor": floor, "speculative": not escaped}
        return cls(terms, step, blind_loss, loss, loss, loss, step, escaped, **rest)

    @property
    def rate(self) -> float:
        """The multiple of the user's learning rate."""
        return self.factor * self.terms.rate

    @property
    def on_floor(self) -> bool:
        """Whether a stall from here is the end of the descent, and not another plateau."""
        return gain(self.blind_loss, self.best, self.floor) > constants.MUCH_LEARNT

    def is_blind(self, step: int) -> bool:
        """Whether it is running without a visible gain."""
        return not self.escaped or step - self.level_step > max(constants.DWELL, self.level_step - self.start)

    @property
    def ends_worse(self) -> bool:
        return self.latest is not None and self._rises(self.latest, constants.LEAST_GAIN)

    def failure(self, step: int) -> str | None:
        if self.drifting:
            return "the loss is higher at the last good weights too"
        if self.failures >= constants.MOST_ROLLBACKS:
            return f"{self.failures} stretches of the {self.terms.remedy} steps had to be undone"
        if self.on_floor and (self.is_blind(step) or min(self.ceiling, self.decay) < _LEAST_FACTOR):
            return f"the {self.terms.remedy} steps no longer lower the loss"
        return None

    def observe(self, window: Window, step: int, cooling: bool) -> Sign:
        previous, self.latest = self.latest, window
        if previous is None and self.failures and math.isfinite(window.loss) and self._rises(window, constants.STRAIN):
            self.drifting, self.latest = True, None
            return "none"
        if step - self.start <= WINDOW and not self._rises(window, constants.DAMAGE):
            # Adam's jitter may have left the weights above its mean loss, and a phase's last figure is its lowest.
            self.best = max(window.loss, self.best)
            self.level = self.best if self.escaped else self.level
        self.strained = self.strained + 1 if self._rises(window, constants.STRAIN) else 0
        if self._rises(window, constants.DAMAGE) or self.strained > constants.LONGEST_STRAIN:
            self.failures, self.windows, self.total, self.latest = self.failures + 1, 0, 0.0, None
            # A rise that has lasted has halved the rate already.
            self.factor = self.ceiling = self.factor / (1 if self.strained > 2 else 4)
            self.strained = 0
            return "damage"
        self.windows, self.total = self.windows + 1, self.total + window.loss
        if self.strained:
            if previous is None or window.loss > previous.loss:
                self.factor = self.ceiling = max(self.factor / 2, _LEAST_FACTOR / 2)
            return "strain"
        long_enough = WINDOW * self.windows >= max(constants.SHORTEST_SPAN, constants.SPAN_SHARE * (step - self.start))
        sign = self._close_span(step) if long_enough else "none"
        wanted = constants.COOL_FACTOR if cooling else constants.SWEEP[self.turn % len(constants.SWEEP)]
        self.factor = min(2 * self.factor, wanted * self.decay, self.ceiling)
        return sign

    def _close_span(self, step: int) -> Sign:
        mean, self.windows, self.total = self.total / self.windows, 0, 0.0
        self.ceiling *= constants.RECOVERY
        doubtful = not self.escaped and gain(self.blind_loss, self.level, self.floor) > constants.NOTHING_LEARNT
        steady = gain(self.best, mean, self.floor) < constants.STINT_PACE * constants.SPAN_SHARE
        marked = gain(self.level, mean, self.floor) > (constants.CLEAR_GAIN if doubtful else constants.ESCAPE_GAIN)
        if marked and not (steady and self.escaped and self.speculative):
            self.best = self.level = mean
            self.level_step = self.turn_step = self.best_step = step
            self.escaped, self.failures = True, 0
            return "escape"
        if mean < self.best:
            self.best_step = step
        if self.on_floor and step - self.best_step >= constants.STALE_SHARE * (step - self.start):
            self.decay, self.best_step = self.decay / 2, step
        elif not self.on_floor and step - self.turn_step >= max(constants.DWELL, (self.turn_step - self.start) / 2):
            self.turn, self.turn_step = self.turn + 1, step
        better, self.best = mean < self.best, min(mean, self.best)
        return "better" if better else "none"

    def _rises(self, window: Window, limit: float) -> bool:
        error = as_gain(math.sqrt(window.variance), self.best, window.loss, self.floor)
        return not gain(self.best, window.loss, self.floor) >= -max(limit, 3 * error)
