"""A phase: remedies take turns for as long as one buys more progress for its work than Adam would."""

import math
from dataclasses import dataclass, field

from hybrid_opt.policy import constants
from hybrid_opt.policy.constants import ESCAPE_GAIN, JUDGED_CHECKS, LEAST_GAIN, MOST_ROLLBACKS, Regime, regime
from hybrid_opt.policy.ledger import Ledger
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.policy.rota import Rota
from hybrid_opt.remedies.protocol import Terms


@dataclass
class Phase:
    """`patience` is the number of checks granted before progress is due: a plateau is left slowly, then all at once."""

    remedy: str
    exact: bool
    patience: int
    # Adam's gain a step at the switch, and the work done until then.
    adam_rate: float
    earlier_work: float
    rota: Rota = field(default_factory=Rota)
    # Whether it began on a plateau, so that a stint will follow.
    rescue: bool = False
    loss_before: float | None = None
    loss_after: float | None = None
    steps: int = 0
    unchecked_steps: int = 0
    unconfirmed_moves: int = 0
    work: float = 0.0
    confirmed_gain: float = 0.0
    dearest_step: float = 0.0
    # The rest is about the present turn: `steps` and `work` at its start, and what it has shown.
    first_step: int = 0
    first_work: float = 0.0
    checks: int = 0
    rollbacks: int = 0
    exhausted: bool = False
    # [work, gain] at the latest checks.
    track: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0]])

    @property
    def regime(self) -> Regime:
        return regime(self.exact)

    @property
    def terms(self) -> Terms:
        return self.rota.offers.get(self.remedy, Terms())

    @property
    def check_due(self) -> bool:
        interval = self.regime.check_interval
        if self.terms.trial and self.regime.noisy:
            stretched = int(constants.CHECKED_SHARE * (self.steps - self.first_step))
            interval = min(max(interval, stretched), constants.RAREST_CHECKS * interval)
        return self.unchecked_steps >= interval or self.exhausted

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

    @property
    def bar(self) -> float:
        """Adam's rate from here. Its loss falls about as a power of its work, so it is slower at a lower loss."""
        work, power = self.earlier_work + self.work, self.adam_rate * self.earlier_work
        at_this_loss = self.adam_rate * math.exp(-self.confirmed_gain / power) if power else 0.0
        least_pace = constants.STINT_PACE if self.rescue else self.regime.least_pace
        return max(min(power / work, at_this_loss), least_pace / work)

    @property
    def free_trial(self) -> float:
        """What another remedy may spend to show its pace, once this one has stopped paying."""
        return max(self.regime.free_trial, constants.FAILED_PHASE_SHARE * self.work * self.paid)

    @property
    def can_be_judged(self) -> bool:
        if self.terms.trial:
            return self.work - self.first_work >= self.terms.trial and self.checks >= 2
        return self.checks >= (JUDGED_CHECKS if self.confirmed_gain > ESCAPE_GAIN else self.patience)

    @property
    def can_be_compared(self) -> bool:
        return self.can_be_judged and self.work - self.first_work >= self.terms.learning

    def confirms(self, comparison: Comparison) -> bool:
        first = self.regime.noisy and not self.confirmed_gain
        return comparison.gain > (max(self.regime.first_gain, 2 * comparison.error) if first else 0.0)

    def record(self, comparison: Comparison, confirmed: bool, rolled_back: bool) -> None:
        self.checks, self.unchecked_steps = self.checks + 1, 0
        position = self.confirmed_gain + (0.0 if rolled_back else comparison.gain)
        if self.loss_before is None:
            self.loss_before = comparison.before
        self.loss_after = comparison.after if confirmed else comparison.before
        if confirmed:
            self.confirmed_gain = position
        if confirmed or rolled_back:
            self.unconfirmed_moves = 0
        trial = self.terms.trial
        # A long turn has its ups and downs. Only its best counts, and only rollbacks in a row end it.
        self.rollbacks = 0 if trial and confirmed else self.rollbacks + rolled_back
        self.track.append([self.work, self.confirmed_gain if trial else position])
        span = trial and max(self.terms.span, self.regime.judged_share * (self.work - self.first_work))
        while len(self.track) > 1 + JUDGED_CHECKS and self.work - self.track[1][0] >= span:
            del self.track[0]

    def failure(self) -> str | None:
        """Why the turn must end, if it must."""
        name = f"the {self.remedy} steps"
        if self.rollbacks >= MOST_ROLLBACKS:
            return f"{self.rollbacks} stretches of {name} had to be undone"
        in_vain = self.exact and not self.terms.trial and self.track[-1][1] <= self.track[-2][1]
        if in_vain or self.exhausted:
            return f"{name} find no lower loss"
        if self.can_be_judged and self.rate <= self.bar:
            return f"{name} now gain {self.rate:.3%} for the work of one Adam step, and Adam should gain {self.bar:.3%}"
        return None

    def successor(self, ledger: Ledger, work: float, failed: bool) -> str | None:
        """Whose turn is next. `work` is the fit's."""
        if not (failed or self.can_be_compared):
            return self.remedy
        self.rota.record(self.remedy, self.rate * work, not failed, self.confirmed_gain)
        return self.rota.choose(ledger, work, self.confirmed_gain, self.free_trial, self.regime.first_challenge)

    def hand_to(self, remedy: str) -> None:
        self.remedy, self.first_step, self.first_work = remedy, self.steps, self.work
        self.checks = self.rollbacks = self.unconfirmed_moves = 0
        self.exhausted, self.track = False, [[self.work, self.confirmed_gain]]
