"""The answer to "is it safe?" in the training loss: the last good weights, the checks against them, and the way back.

The guard has one rule. It compares two sets of weights now, on the same batches, and never two numbers from different
times. So data that drift, new masks and new terms in the loss cannot pass for harm, nor for a gain.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.progress import CLEAR_GAIN, Comparison, gain
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.witness import Witness
from hybrid_opt.runtime.evaluator import NoLossError
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot, write

# The work between checks, which keeps them at a few percent of it.
_INTERVAL = 100.0
# The running mean forgets over this share of the leader's steps. A longer one would lag behind its progress.
# First-order steps are checked at this share of the fit's work too, which is the most that a rollback loses.
# A race lasts for the whole fit, so its checks are fewer.
_SHARE, _SHARE_IN_RACE = 0.1, 0.25
# The sets of weights that the mean takes in while it forgets.
_SAMPLES = 8
# In a race, only a doubling of the loss is harm, and so few batches show that.
_RACE_JUDGES = 3


@dataclass
class GuardState:
    good: Snapshot | None = None
    # The fit's work at which the next check is due, and the step at which weights were last kept.
    next_check: float = 0.0
    kept_at: int = 0
    # Rollbacks since then.
    rollbacks: int = 0
    # The latest mean training loss.
    latest: float = math.nan
    # Of the good weights at the latest check, and how much the objective has risen from check to check, in all.
    witness: Witness = field(default_factory=Witness)
    rise: float = 0.0
    # The running mean of the leader's weights, the steps that it covers, and whether it stands in for the live ones.
    mean: Snapshot | None = None
    steps: int = 0
    averaging: bool = False
    # While other weights are on show to a validation or a checkpoint, those that training will go on from.
    live: Snapshot | None = None
    # Whether another callback has replaced the weights. They are not ours to roll back.
    overwritten: bool = False


class Guard:
    def __init__(self, state: GuardState, runtime: Runtime, journal: Journal, steering: Steering) -> None:
        self.state, self._runtime, self._journal, self._steering = state, runtime, journal, steering
        self._fingerprint: float | None = None

    @property
    def due(self) -> bool:
        return self._journal.work >= self.state.next_check

    @property
    def unchecked(self) -> bool:
        """Whether the weights have moved since they were good."""
        return self.state.good is not None and self.state.kept_at < self._journal.step

    @property
    def mean(self) -> Snapshot | None:
        """In place of live weights that jitter, where the latest check has found it no worse."""
        return self.state.mean if self.state.averaging else None

    def keep(self) -> None:
        """The weights in place are good, unless NaN has got into them: a loss need not show that."""
        if self._is_spoilt:
            return
        state, good = self.state, self._runtime.weights.offloaded(with_optimizer=True)
        self._runtime.ranks.agree()
        state.good, state.kept_at, state.rollbacks = good, self._journal.step, 0
        state.witness = Witness()

    @property
    def _is_spoilt(self) -> bool:
        good = self.state.good
        return good is not None and not self._runtime.ranks.all(not self._runtime.weights.spoilt_since(good))

    def check_after(self, work: float | None = None) -> None:
        share = _SHARE_IN_RACE if self._steering.race else _SHARE
        usual = max(_INTERVAL, share * self._journal.work * self._steering.incumbent.terms.jitters)
        self.state.next_check = self._journal.work + (work or usual)

    def on_window(self, window: Window, floor: float) -> None:
        """The training loss is free to read, so a jump in it brings the check forward."""
        state = self.state
        if gain(state.latest, window.loss, floor) < -CLEAR_GAIN:
            state.next_check = 0.0
        state.latest = window.loss

    def on_step(self) -> None:
        """Not where layers keep buffers that follow the live weights, as spectral normalization does."""
        state, runtime = self.state, self._runtime
        if runtime.state.layer_buffers or (runtime.problem.exact and not self._steering.incumbent.terms.jitters):
            return
        state.steps += 1
        # The mean catches up with the live weights as a decay ends.
        left = runtime.end - self._journal.step if runtime.state.annealing else math.inf
        span = min(_SHARE * state.steps, left / 2)
        if state.steps % (stride := max(int(span / _SAMPLES), 1)) == 0 or state.mean is None:
            state.mean = runtime.weights.average(state.mean, max(span / stride, 1.0))

    def forget_mean(self) -> None:
        self.state.mean, self.state.steps = None, 0

    def compare(self, other: Snapshot) -> Comparison:
        """From those weights to the ones in place, without the weight decay."""
        live, losses = self._losses([other], with_decay=False)
        return self._comparison(losses, live)

    def check(self, who: str, tolerance: float, last: bool = False) -> bool:
        """Keep better weights, and undo harmful steps. Returns whether there was harm.

        The `last` one leaves the best weights in place.
        """
        state, weights = self.state, self._runtime.weights
        assert state.good is not None
        self.check_after()
        state.rise = max(state.rise + state.witness.rise(self._runtime, state.good), 0.0)
        mean = state.mean if last or self._steering.incumbent.terms.jitters else None
        count = _RACE_JUDGES if self._steering.race and not last else None
        live, good, *averaged = self._losses([state.good, *filter(None, [mean])], count=count)
        # The live weights have met these batches, which flatters them.
        lead = Comparison.of(live, averaged[0], self._runtime.floor) if averaged else None
        state.averaging = lead is not None and not lead.harmed(0.0)
        comparison = self._comparison(good, averaged[0] if state.averaging else live)
        if last and self.mean:
            weights.restore(self.mean)
        if harmed := comparison.harmed(tolerance):
            verb = "lost ground" if last else "did harm"
            self.roll_back(f"The {'latest ' * last}{who} steps {verb}: {comparison}.", **comparison.figures)
        elif last or comparison.gain > 0:
            with weights.showing(self.mean):
                self.keep()
        state.witness = Witness() if last else Witness.of(self._runtime, state.good, self._steering.race is not None)
        return harmed

    def _losses(self, others: list[Snapshot], with_decay: bool = True, count: int | None = None) -> list[list[float]]:
        """On each of the judging batches: of the weights in place, and then of the others."""
        runtime, judges = self._runtime, self._runtime.judges[:count]
        with runtime.weights.swapped(None), runtime.evaluator(self._steering.race is not None) as evaluator:
            found = [evaluator.losses(judges, with_decay)]
            for other in others:
                write(runtime.weights.params, other.params)
                found.append(evaluator.losses(judges, with_decay))
        runtime.ranks.agree()
        return found

    def _comparison(self, before: list[float], after: list[float]) -> Comparison:
        if (comparison := Comparison.of(before, after, self._runtime.floor)) is None:
            raise NoLossError
        return replace(comparison, after=math.inf, error=0.0) if self._is_spoilt else comparison

    def roll_back(self, reason: str, **details: float) -> None:
        state = self.state
        assert state.good is not None
        self._runtime.weights.restore(state.good)
        self.forget_mean()
        state.kept_at, state.latest, state.rollbacks = self._journal.step, math.nan, state.rollbacks + 1
        self._journal.note_rollback(f"{reason} The last good weights are restored.", **details)

    def release(self) -> None:
        state = self.state
        state.good, state.rise, state.averaging = None, 0.0, False
        self.forget_mean()

    @contextmanager
    def showing(self, snapshot: Snapshot | None) -> Iterator[None]:
        """A checkpoint that is written meanwhile holds both sets of weights."""
        if snapshot is None or self.state.live:
            yield
            return
        try:
            self.leave(snapshot)
            yield
            # What the user's hooks have written meanwhile stays.
            if live := self.state.live:
                for index, value in self._runtime.weights.differences(snapshot).items():
                    live.params[index] = value
                    self.forget_mean()
        finally:
            self.resume()

    def leave(self, snapshot: Snapshot | None) -> None:
        """In place of the live weights, until training goes on from those."""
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
