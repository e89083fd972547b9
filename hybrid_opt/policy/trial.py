"""Whether a challenger is better than the leader: two arms from one snapshot, on the same batches, at equal work.

The incumbent goes on as the real run. The challenger is a shadow, which gets the same batches as they arrive. Each
enters the weights that it has when its work reaches the trial's length, and both are scored on the batches that come
next. A shadow that loses is dropped, and leaves no trace.
"""

import math
from dataclasses import dataclass, field
from itertools import count
from typing import Literal

from hybrid_opt.methods.method import Arm, FirstOrder
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.events import ArmRecord, TrialRecord
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot, write

# "promising": not yet, but a longer trial might show it.
Verdict = Literal["won", "promising", "lost"]

# Raw weights favour the smaller step (arXiv 1803.02021). Their mean over this last share stands in for a decay to come.
_AVERAGED = 1 / 3
# Scoring stops between these counts of batches, as soon as the result is clear by three standard errors.
_FEWEST_SCORES, _MOST_SCORES = 3, 6
# A race's trial is not extended, so a lead that noise alone holds back gets this many times as many.
_CLOSE_CALL = 3
# Steps come whole, so work counts as equal within this factor.
_EQUAL = 1.5


@dataclass
class Entry:
    """What an arm enters: the mean of `count` sets of weights, at `work`. It has done `total` in all."""

    weights: Snapshot | None = None
    count: int = 0
    work: float = 0.0
    total: float = 0.0
    losses: list[float] = field(default_factory=list)

    def add(self, runtime: Runtime, arm: Arm, work: float, length: float) -> None:
        """After a step that cost `work`."""
        self.total += work
        if self.work >= length:
            return
        # A length is often a whole number of steps, and rounding in their sum must not decide on one more.
        self.work = length if math.isclose(self.total, length) else self.total
        averaged = arm.terms.jitters and not runtime.problem.exact
        if self.work >= length * (1 - _AVERAGED * averaged):
            self.count += 1
            self.weights = runtime.weights.average(self.weights, self.count, arm.weights)

    def close(self, runtime: Runtime, arm: Arm) -> None:
        self.weights = self.weights or runtime.weights.average(None, 1, arm.weights)

    def reopen(self) -> None:
        self.weights, self.count = None, 0


@dataclass
class Trial:
    """The challenger wins if its lead is clearly above `margin`. With a negative margin it also wins a tie, and
    with none the lower score wins.

    A lead is the gain from the incumbent's score to the challenger's. `patience` is the length up to which a trial goes
    on whatever the lead. `opening` takes the challenger's first step.
    """

    key: str
    step: int
    challenger: Arm
    length: float
    patience: float = 0.0
    margin: float = 0.0
    opening: Arm | None = None
    # The incumbent's gain for its work before the trial, where that is known.
    pace: float = 0.0
    # Whether it is one of a race's, between first-order steps.
    raced: bool = False
    # The weights from which both arms set out.
    start: Snapshot | None = None
    # What the opening reported, once it has been taken.
    opened: dict[str, float] | None = None
    real: Entry = field(default_factory=Entry)
    shadow: Entry = field(default_factory=Entry)
    start_losses: list[float] = field(default_factory=list)
    exhausted: bool = False
    # Whether the challenger waits for the incumbent to do as much work.
    waiting: bool = False
    # The latest scores, and the lead at the length before.
    result: Comparison | None = None
    earlier_lead: float | None = None

    def on_real_step(self, runtime: Runtime, incumbent: Arm, work: float) -> None:
        if self.real.losses:
            self.real.total += work
        else:
            self.real.add(runtime, incumbent, work, self.length)

    @property
    def wants_step(self) -> bool:
        return self.shadow.work < self.length and not self.exhausted

    def advance(self, runtime: Runtime, methods: Methods, incumbent: Arm) -> Verdict | None:
        """On the newest batch: a step of the shadow, or a score. None until there is a verdict."""
        if not self.wants_step:
            return self._score(runtime, incumbent)
        self._step_shadow(runtime, methods)
        # Beside a dear incumbent, a cheap shadow keeps up by going over the latest batches again.
        turns = count(1)
        while self.wants_step and self.shadow.total + 1 + self.challenger.terms.added <= self.real.total:
            assert runtime.pool is not None
            with runtime.pool.turned(next(turns)):
                self._step_shadow(runtime, methods)
        return None

    def _step_shadow(self, runtime: Runtime, methods: Methods) -> None:
        """The arm's work is what the step would have cost as the real run's."""
        arm, method = self.challenger, methods[self.challenger.method]
        first_order = isinstance(method, FirstOrder) and not self.opening
        assert arm.weights is not None
        with runtime.weights.swapped(None):
            runtime.weights.restore(arm.weights)
            with runtime.evaluator(first_order) as evaluator:
                # They are in place, and a second copy would only raise the peak of memory.
                arm.weights = None
                try:
                    if self.opening and self.opened is None:
                        first = methods[self.opening.method].step(self.opening, evaluator)
                        self.opening, self.opened = None if first.exhausted else self.opening, first.details
                    move = method.step(arm, evaluator)
                finally:
                    arm.weights = runtime.weights.snapshot()
        work, self.exhausted = runtime.take_work(), move.exhausted
        self.shadow.add(runtime, arm, 1 + (arm.terms.added if isinstance(method, FirstOrder) else work), self.length)

    def _score(self, runtime: Runtime, incumbent: Arm) -> Verdict | None:
        """Neither arm has seen the newest batch."""
        real, shadow = self.real, self.shadow
        if self.waiting and real.work < self.length:
            return None
        real.close(runtime, incumbent)
        shadow.close(runtime, self.challenger)
        scored = [(real.weights, real.losses), (shadow.weights, shadow.losses)]
        if self._unequal:
            scored.append((self.start, self.start_losses))
        # At a stall, the arms may differ by less than half precision shows.
        with runtime.weights.swapped(None), runtime.evaluator(first_order=self.raced) as evaluator:
            for weights, losses in scored:
                assert weights is not None
                write(runtime.weights.params, weights.params)
                losses += evaluator.losses(evaluator.pool.recent[-1:])
        result, scores = Comparison.of(real.losses, shadow.losses, evaluator.floor), len(real.losses)
        if result is None and scores >= _MOST_SCORES:
            # The incumbent has no finite loss to beat.
            result = Comparison(math.nan, math.inf)
        clear = result and scores >= _FEWEST_SCORES and abs(result.gain - self.margin) > 3 * result.error
        most = _MOST_SCORES * (_CLOSE_CALL if self.raced and result and result.gain > self.margin else 1)
        won = result and scores >= _MOST_SCORES and result.gain - 2 * result.error > self.margin
        if result is None or not (runtime.problem.exact or clear or won or scores >= most):
            return None
        self.result = result
        return self._verdict(result)

    @property
    def _unequal(self) -> bool:
        return self.shadow.work > _EQUAL * self.real.work and self.real.work < self.length

    def _verdict(self, result: Comparison) -> Verdict | None:
        doubt = math.copysign(2 * result.error, self.margin) if self.margin else 0.0
        if result.gain - doubt - self._handicap(result) > self.margin:
            return "won"
        if result.gain - doubt > self.margin and (self.length >= self.patience or self.exhausted):
            self.waiting = True
            self._clear_scores(self.real)
            return None
        closing = result.gain - 2 * result.error > (0.0 if self.earlier_lead is None else self.earlier_lead)
        hopeful = math.isfinite(result.gain) and not self.exhausted and (closing or self.length < self.patience)
        return "promising" if hopeful else "lost"

    def _handicap(self, result: Comparison) -> float:
        """A clear win need not wait: an incumbent with less work is credited with its gain for each doubling."""
        if not self._unequal or (start := Comparison.of(self.start_losses, self.real.losses, result.floor)) is None:
            return 0.0
        pace, done = max(start.gain / max(self.real.work, 1.0), self.pace), self.step + max(self.real.work, 1.0)
        return pace * done * math.log1p((self.shadow.work - self.real.work) / done)

    @property
    def next_length(self) -> float:
        """Twice as long, and with room for an incumbent that has run ahead."""
        return max(2 * self.length, self.shadow.total / (1 - _AVERAGED), self.real.total / (1 - _AVERAGED))

    def extend(self) -> None:
        assert self.result is not None
        self.length, self.earlier_lead, self.waiting = self.next_length, self.result.gain, False
        self._clear_scores(self.real, self.shadow)

    def _clear_scores(self, *reopened: Entry) -> None:
        self.real.losses, self.shadow.losses, self.start_losses = [], [], []
        for entry in reopened:
            entry.reopen()

    def record(self, methods: Methods, incumbent: Arm, won: bool) -> TrialRecord:
        assert self.result is not None
        sides = (incumbent, self.real, self.result.before), (self.challenger, self.shadow, self.result.after)
        arms = [
            ArmRecord(arm.method, arm.rate, entry.work, score, methods.learning_rate(arm))
            for arm, entry, score in sides
        ]
        return TrialRecord(self.step, arms, arms[won])
