"""The only answer to "is it safe?": the last good weights, the checks against them, and the way back."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.progress import CLEAR_GAIN, Comparison, as_gain, gain
from hybrid_opt.runtime.evaluator import NoLossError
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot, write

# The work between checks in an intervention, which keeps them at about 3% of it.
_INTERVAL = 100.0
# The running mean forgets over this share of an intervention's steps. A longer one would lag behind its progress.
_MEAN_SHARE = 0.1


@dataclass
class GuardState:
    good: Snapshot | None = None
    # The fit's work at which the next check is due, and the step at which the live weights last were the good ones.
    next_check: float = 0.0
    kept_at: int = 0
    # Rollbacks since weights were last kept.
    rollbacks: int = 0
    # The mean training loss when the good weights were kept, and the latest one with its standard error.
    level: float = math.nan
    latest: float = math.nan
    spread: float = 0.0
    # The running mean of an intervention's weights, and the steps that it covers.
    mean: Snapshot | None = None
    steps: int = 0
    # While good weights are on show to a validation or a checkpoint, those that training will go on from.
    live: Snapshot | None = None
    # Whether another callback has replaced the weights. They are not ours to roll back.
    overwritten: bool = False


class Guard:
    def __init__(self, state: GuardState, runtime: Runtime, journal: Journal) -> None:
        self.state, self._runtime, self._journal = state, runtime, journal
        self._fingerprint: float | None = None

    @property
    def due(self) -> bool:
        return self._journal.work >= self.state.next_check

    def keep(self, on_host: bool = False) -> None:
        """The present weights are good, unless NaN has got into them: a loss need not show that."""
        if self._is_spoilt:
            return
        state, good = self.state, self._runtime.weights.snapshot(with_optimizer=True)
        good = good.on_host() if on_host else good
        self._runtime.ranks.agree()
        state.good, state.kept_at, state.level, state.rollbacks = good, self._journal.step, state.latest, 0

    @property
    def _is_spoilt(self) -> bool:
        good = self.state.good
        return good is not None and not self._runtime.ranks.all(not self._runtime.weights.spoilt_since(good))

    def check_after(self, work: float = _INTERVAL, share: float = 0.0) -> None:
        """Or after this share of the fit's work, if that is more."""
        self.state.next_check = self._journal.work + max(work, share * self._journal.work)

    def on_window(self, window: Window, floor: float) -> None:
        """The training loss is free to read, so a jump in it brings the check forward."""
        state = self.state
        if gain(state.latest, window.loss, floor) < -CLEAR_GAIN:
            state.next_check = 0.0
        state.latest, state.spread = window.loss, math.sqrt(window.variance)

    def on_noisy_step(self) -> None:
        state = self.state
        state.steps += 1
        state.mean = self._runtime.weights.average(state.mean, max(_MEAN_SHARE * state.steps, 1.0))

    def shed_noise(self) -> None:
        """Where steps end, their running mean takes the place of the live weights if it is better."""
        mean, self.state.mean, self.state.steps = self.state.mean, None, 0
        if mean and self.compare(mean).gain < 0:
            write(self._runtime.weights.params, mean.params)

    def compare(self, other: Snapshot | None = None, first_order: bool = False) -> Comparison:
        """The good weights, or `other`, and the live ones. Both are measured now, so a drift cannot pass for a gain."""
        runtime, good = self._runtime, other or self.state.good
        assert good is not None
        with runtime.weights.swapped(None), runtime.evaluator(first_order) as evaluator:
            after = evaluator.losses(runtime.judges)
            write(runtime.weights.params, good.params)
            before = evaluator.losses(runtime.judges)
        if (comparison := Comparison.of(before, after, evaluator.floor)) is None:
            raise NoLossError
        runtime.ranks.agree()
        return replace(comparison, after=math.inf, error=0.0) if self._is_spoilt else comparison

    def compare_training_losses(self, floor: float) -> Comparison:
        """Where the loss cannot be replayed."""
        before, after = self.state.level, self.state.latest
        if self._is_spoilt or not math.isfinite(after):
            return Comparison(before, math.inf, floor=floor)
        return Comparison(before, after, as_gain(math.sqrt(2) * self.state.spread, before, after, floor), floor)

    def judge(self, comparison: Comparison, who: str, tolerance: float) -> bool:
        """Keep better weights, and undo harmful steps. Returns whether there was harm."""
        self.check_after()
        if harmed := comparison.harmed(tolerance):
            self.roll_back(f"The {who} steps did harm: {comparison}.", **comparison.figures)
        elif comparison.gain > 0:
            self.keep()
        return harmed

    def judge_last(self, comparison: Comparison, who: str) -> None:
        """No later steps will make up for a rise."""
        if comparison.gain < -comparison.error:
            self.roll_back(f"The latest {who} steps lost ground: {comparison}.", **comparison.figures)
        else:
            self.keep()

    def roll_back(self, reason: str, **details: float) -> None:
        state = self.state
        assert state.good is not None
        self._runtime.weights.restore(state.good)
        state.mean, state.steps = None, 0
        state.kept_at, state.latest, state.rollbacks = self._journal.step, state.level, state.rollbacks + 1
        self._journal.note_rollback(f"{reason} The last good weights are restored.", **details)

    @property
    def unchecked(self) -> bool:
        """Whether the weights have moved since they were good."""
        return self.state.good is not None and self.state.kept_at < self._journal.step

    def release(self) -> None:
        self.state.good, self.state.mean, self.state.steps = None, None, 0

    @contextmanager
    def showing(self, snapshot: Snapshot | None) -> Iterator[None]:
        """A checkpoint that is written meanwhile holds both sets of weights."""
        if snapshot is None or self.state.live:
            yield
            return
        live = self.state.live = self._runtime.weights.displaced_by(snapshot)
        try:
            self._runtime.weights.restore(snapshot.without_optimizer)
            yield
            # What the user's hooks have written meanwhile stays.
            for index, value in self._runtime.weights.differences(snapshot).items() if self.state.live else ():
                live.params[index], self.state.mean, self.state.steps = value, None, 0
        finally:
            self.resume()

    def leave(self, snapshot: Snapshot | None) -> None:
        """In place of the live weights, until a later fit goes on from those."""
        if snapshot and not self.state.live:
            self.state.live = self._runtime.weights.displaced_by(snapshot)
            self._runtime.weights.restore(snapshot.without_optimizer)

    def resume(self) -> None:
        live, self.state.live = self.state.live, None
        if live:
            self._runtime.weights.restore(live)

    def watch(self) -> None:
        """Before other callbacks get their turn. Weight averaging and pruning put weights of their own in place."""
        self._fingerprint = self._runtime.weights.fingerprint()

    def is_overwritten(self, keep_watching: bool = False) -> bool:
        if self._fingerprint is not None and self._fingerprint != self._runtime.weights.fingerprint():
            self.state.overwritten = True
        self._fingerprint = self._fingerprint if keep_watching else None
        return self.state.overwritten
