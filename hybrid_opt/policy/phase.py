"""A phase of SigmaSVD steps: it lasts while it buys more progress for its work than Adam would."""

import math
from dataclasses import dataclass, field

from hybrid_opt.policy.constants import ESCAPE_GAIN, JUDGED_CHECKS, LEAST_GAIN, MOST_ROLLBACKS, Regime, regime
from hybrid_opt.policy.progress import Comparison


@dataclass
class Phase:
    """`patience` is the number of checks granted before progress is due: a plateau is left slowly, then all at once."""

    remedy: str
    exact: bool
    patience: int
    # Adam's gain a step at the switch, and the work done until then.
    adam_rate: float
    earlier_work: float
    loss_before: float | None = None
    loss_after: float | None = None
    steps: int = 0
    unchecked_steps: int = 0
    unconfirmed_moves: int = 0
    work: float = 0.0
    confirmed_gain: float = 0.0
    checks: int = 0
    rollbacks: int = 0
    # [work, gain] at the latest checks.
    track: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0]])

    @property
    def regime(self) -> Regime:
        return regime(self.exact)

    @property
    def check_due(self) -> bool:
        return self.unchecked_steps >= self.regime.check_interval

    @property
    def paid(self) -> bool:
        # Adam's rate falls about as 1 / work.
        forgone = self.adam_rate * self.earlier_work * math.log1p(self.work / self.earlier_work)
        return self.confirmed_gain > max(forgone, LEAST_GAIN)

    @property
    def rate(self) -> float:
        """The recent gain for the work of one Adam step."""
        (first_work, first), (work, latest) = self.track[0], self.track[-1]
        return (latest - first) / (work - first_work) if work > first_work else 0.0

    def confirms(self, comparison: Comparison) -> bool:
        first = self.regime.noisy and not self.confirmed_gain
        return comparison.gain > (max(self.regime.first_gain, 2 * comparison.error) if first else 0.0)

    def record(self, comparison: Comparison, confirmed: bool, rolled_back: bool) -> None:
        self.checks, self.unchecked_steps = self.checks + 1, 0
        self.rollbacks += rolled_back
        position = self.confirmed_gain + (0.0 if rolled_back else comparison.gain)
        self.track = [*self.track, [self.work, position]][-1 - JUDGED_CHECKS :]
        if self.loss_before is None:
            self.loss_before = comparison.before
        self.loss_after = comparison.after if confirmed else comparison.before
        if confirmed:
            self.confirmed_gain = position
        if confirmed or rolled_back:
            self.unconfirmed_moves = 0

    def reason_to_end(self) -> str | None:
        if self.rollbacks >= MOST_ROLLBACKS:
            return f"{self.rollbacks} stretches of SigmaSVD steps had to be undone"
        if not self.regime.noisy and self.track[-1][1] <= self.track[-2][1]:
            return "SigmaSVD finds no lower loss"
        if self.checks < (JUDGED_CHECKS if self.confirmed_gain > ESCAPE_GAIN else self.patience):
            return None
        expected = max(self.adam_rate * self.earlier_work, self.regime.healthy_gain)
        bar = expected / (self.earlier_work + self.work)
        if self.rate > bar:
            return None
        return f"SigmaSVD now gains {self.rate:.3%} for the work of one Adam step, and Adam should gain {bar:.3%}"
