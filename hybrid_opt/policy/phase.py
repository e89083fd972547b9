"""A phase of SigmaSVD steps: it lasts while it buys more progress for its work than Adam would."""

from dataclasses import dataclass, field

from hybrid_opt.policy.progress import Comparison

# Progress is judged over this many checks, so that one poor stretch does not end a phase.
_JUDGED_CHECKS = 3
# Adam's rate on the plateau says nothing of its rate once off it. A healthy run gains about this over its work so far.
_HEALTHY_GAIN = 0.3
# A first gain below this could be no more than Adam's own jitter coming to rest.
_LEAST_FIRST_GAIN = 0.02
_MOST_ROLLBACKS = 3


@dataclass
class Phase:
    """`patience` is the number of checks granted before progress is due: a plateau is left slowly, then all at once."""

    exact: bool
    patience: int
    adam_rate: float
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
    def check_due(self) -> bool:
        return self.unchecked_steps >= (2 if self.exact else 4)

    @property
    def paid(self) -> bool:
        return self.confirmed_gain > max(self.adam_rate * self.work, _LEAST_FIRST_GAIN)

    def confirms(self, comparison: Comparison) -> bool:
        first = not self.exact and not self.confirmed_gain
        return comparison.gain > (max(_LEAST_FIRST_GAIN, 2 * comparison.error) if first else 0.0)

    def record(self, comparison: Comparison, confirmed: bool, rolled_back: bool) -> None:
        self.checks, self.unchecked_steps = self.checks + 1, 0
        self.rollbacks += rolled_back
        position = self.confirmed_gain + (0.0 if rolled_back else comparison.gain)
        self.track = [*self.track, [self.work, position]][-1 - _JUDGED_CHECKS :]
        if self.loss_before is None:
            self.loss_before = comparison.before
        self.loss_after = comparison.after if confirmed else comparison.before
        if confirmed:
            self.confirmed_gain = position
        if confirmed or rolled_back:
            self.unconfirmed_moves = 0

    def reason_to_end(self, total_work: float) -> str | None:
        if self.rollbacks >= _MOST_ROLLBACKS:
            return f"{self.rollbacks} stretches of SigmaSVD steps had to be undone"
        (_, previous), (work, latest) = self.track[-2:]
        if self.exact and latest <= previous:
            return "SigmaSVD finds no lower loss"
        if self.checks < self.patience:
            return None
        rate = (latest - self.track[0][1]) / (work - self.track[0][0])
        bar = self.adam_rate if self.exact else max(self.adam_rate, _HEALTHY_GAIN / total_work)
        if rate > bar:
            return None
        return f"SigmaSVD now gains {rate:.3%} for the work of one Adam step, and Adam should gain {bar:.3%}"
