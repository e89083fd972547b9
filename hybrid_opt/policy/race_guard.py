"""Fast mode's guard: which weights validations, checkpoints and the fit's end get, and what harm leads to.

The run steps at a high rate, so its good weights are the running mean of the live ones.
"""

import math
from dataclasses import dataclass

from hybrid_opt.methods.method import RATE_RATIO
from hybrid_opt.methods.optimizer import SAFE_RISE
from hybrid_opt.policy.controller import Challenger
from hybrid_opt.policy.events import figure
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.progress import CLEAR_GAIN, Comparison, gain
from hybrid_opt.policy.steering import RaceState
from hybrid_opt.policy.switches import Switches
from hybrid_opt.runtime.batches import LARGEST_POOL
from hybrid_opt.runtime.weights import Snapshot

# The mean forgets over this share of the steps so far, and takes in this many sets of weights meanwhile.
_MEAN_SHARE, _SAMPLES = 0.1, 8
# Checks come at this share of the fit's work, which is the most that a rollback loses.
_CHECK_SHARE = 0.1


@dataclass
class RaceGuard:
    switches: Switches

    def __post_init__(self) -> None:
        own = self._controller = self.switches.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime
        self._guard, self._budget = self.switches.guard, own.allowance.budget

    @property
    def state(self) -> RaceState:
        assert self._steering.race is not None
        return self._steering.race

    @property
    def age(self) -> int:
        return self._journal.step - self.state.start

    @property
    def can_average(self) -> bool:
        """Not where other buffers follow the live weights, as spectral normalization's do."""
        return self._runtime.weights.buffer_sum() == self.state.buffers

    @property
    def mean(self) -> Snapshot | None:
        return self._guard.state.mean if self.can_average else None

    def keep(self) -> None:
        self._guard.keep(on_host=True)
        self._guard.check_after(share=_CHECK_SHARE)

    def compare(self, other: Snapshot | None = None) -> Comparison:
        return self._guard.compare(other, first_order=True)

    def on_step(self) -> None:
        """The mean catches up with the live weights as the decay ends."""
        state = self._guard.state
        state.steps += 1
        span = min(_MEAN_SHARE * self.age, state.steps, (self._budget.end - self._journal.step) / 2)
        if state.steps % (stride := max(int(span / _SAMPLES), 1)) == 0 or state.mean is None:
            state.mean = self._runtime.weights.average(state.mean, max(span / stride, 1.0))

    @property
    def check_due(self) -> bool:
        suspected = self.state.suspected
        if suspected is None:
            return self._guard.due
        return self._journal.step >= suspected + LARGEST_POOL or not math.isfinite(self._guard.state.latest)

    @property
    def _has_risen(self) -> bool:
        """Whether the training loss has doubled since the good weights, or since the start."""
        state, monitor = self._guard.state, self._controller.stalls.monitor
        level = state.level if math.isfinite(state.level) else monitor.first_loss
        return level is None or not gain(level, state.latest, monitor.floor) > -CLEAR_GAIN

    def check(self) -> None:
        """The training loss is free to read. Only a rise in it, which may be the data's doing, needs fresh batches."""
        guard, state, mean = self._guard, self.state, self.mean
        guard.check_after(share=_CHECK_SHARE)
        if state.suspected is not None:
            state.suspected = None
            self._compare()
        elif self._has_risen or (mean and not self._runtime.weights.are_finite(mean)):
            state.suspected = self._journal.step
        elif not guard.state.latest > guard.state.level:
            with self._runtime.weights.swapped(mean):
                self.keep()

    def _compare(self) -> None:
        """Where the mean has become far worse, the run goes back, and on at a lower rate."""
        guard, arm = self._guard, self._steering.incumbent
        with self._runtime.weights.swapped(self.mean):
            if (comparison := self.compare()).gain > 0:
                self.keep()
        if comparison.harmed(CLEAR_GAIN):
            self.state.lost[Challenger(arm).key], name = self.age, self._journal.label(arm.method)
            if arm.method == OPTIMIZER:
                arm.rate /= RATE_RATIO
            self._controller.methods[arm.method].retreat(arm)
            reason = (
                f"The {name} steps did harm: {comparison}. They go on at {figure(arm.rate)} times the learning rate."
            )
            guard.roll_back(reason, **comparison.figures, rate=arm.rate)
            self.switches.void_steps()
            self._controller.stalls.restart(comparison.before)

    @property
    def shown(self) -> Snapshot | None:
        """In place of the live weights."""
        mean = self.mean
        return mean if self._runtime.weights.are_finite(mean) else self._guard.state.good

    def settle(self) -> None:
        """End on the mean, or on the live weights if they are annealed or clearly better."""
        guard, runtime = self._guard, self._runtime
        guard.resume()
        self.switches.void_steps()
        mean, can_compare = self.mean, runtime.can_replay and runtime.pool is not None
        if mean and self._journal.step < self._budget.planned:
            lead = self.compare(mean) if can_compare and runtime.weights.are_finite(mean) else None
            if not lead or lead.gain <= 2 * lead.error:
                runtime.weights.restore(mean)
        if not runtime.weights.are_finite():
            guard.roll_back("The latest weights are not finite.")
        elif self._has_risen and can_compare and (comparison := self.compare()).harmed(SAFE_RISE):
            guard.roll_back(f"The latest steps lost ground: {comparison}.", **comparison.figures)
        guard.release()
