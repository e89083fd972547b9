"""Fast mode's validation guard: a leader that only memorizes faster loses, and the best weights stay in reserve."""

import math
from dataclasses import dataclass, replace

from hybrid_opt.methods.method import Arm
from hybrid_opt.methods.optimizer import TERMS, ShadowState
from hybrid_opt.policy.budget import LOOK_SECONDS
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.monitor import LEVEL
from hybrid_opt.policy.overfitting import Track, improvement
from hybrid_opt.policy.progress import CLEAR_GAIN, gain
from hybrid_opt.policy.race_guard import RaceGuard
from hybrid_opt.policy.steering import RaceState
from hybrid_opt.policy.trial import Trial
from hybrid_opt.policy.validation_guard import EXCURSION_SHARE, SHORTEST_EXCURSION, VALIDATION_SHARE, Control
from hybrid_opt.runtime.annealing import decay
from hybrid_opt.runtime.optimizers import is_stock
from hybrid_opt.runtime.weights import Snapshot, write

# Once batches repeat, the metric is read whenever the run has grown by this factor. It is flat around its best.
_SPACING = 1.3


@dataclass
class RaceValidation:
    guard: RaceGuard

    def __post_init__(self) -> None:
        self.switches = self.guard.switches
        own = self._controller = self.switches.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime
        self._validation, self._budget = self.switches.validation, own.allowance.budget

    @property
    def _state(self) -> RaceState:
        return self.guard.state

    @property
    def shown(self) -> Snapshot | None:
        """In place of the live weights."""
        return self._validation.state.reserve if self._is_behind else self.guard.shown

    @property
    def may_be_stopped_unseen(self) -> bool:
        """Whether EarlyStopping is about to be shown the reserve."""
        return self._is_behind and bool(self._validation.validator.stoppers())

    @property
    def _is_behind(self) -> bool:
        """Whether a run that has started over has yet to catch up."""
        track, kept = self._state.track, self._validation.state
        return self._state.restarted and kept.reserve is not None and (not track or track.latest > kept.reserve_value)

    def _can_validate(self, times: int) -> bool:
        """Until batches repeat, the training loss is itself one on unseen data."""
        runtime, state = self._runtime, self._state
        if not self._validation.validator.active or self._journal.step < runtime.epoch_steps:
            return False
        credit = VALIDATION_SHARE * self._journal.work + LOOK_SECONDS / runtime.step_seconds
        return state.validating + times * self._validation.state.cost <= credit

    def _measure(self, weights: Snapshot | None) -> float:
        value = self._validation.measure(weights)
        self._state.validating += self._validation.state.cost
        return value

    def only_memorizes(self, trial: Trial) -> bool:
        """Whether a challenger that has won on batches that have come before is behind in the validation metric."""
        if not (self._can_validate(2) and self.guard.can_average) or math.isnan(
            real := self._measure(trial.real.weights)
        ):
            return False
        shadow = self._measure(trial.shadow.weights)
        if behind := shadow - real > self._validation.state.history.noise(real, real):
            found, name = (
                self._validation.validator.describe(real, shadow),
                self._journal.label(trial.challenger.method),
            )
            figures = f"{found['metric']} is {found['metric_after']:.4g} against {found['metric_before']:.4g}"
            how = "only memorize faster" if trial.result and trial.result.gain > 0 else "are behind in validation"
            self._journal.note("back_off", f"The {name} steps of a trial {how}: {figures}.", **found)
        return behind

    def is_level(self, trial: Trial) -> bool:
        """Whether doubling the trial has hardly helped the incumbent: in the metric, or else in the loss."""
        if not (trial.halfway and trial.real.weights):
            return False
        if (
            self._validation.validator.active
            and self.guard.can_average
            and not math.isnan(before := self._measure(trial.halfway))
        ):
            return improvement(before, self._measure(trial.real.weights)) < LEVEL
        with self._runtime.weights.swapped(trial.real.weights):
            return self.guard.compare(trial.halfway).gain < LEVEL

    @property
    def validation_due(self) -> bool:
        track = self._state.track
        due = not track or self.guard.age >= _SPACING * (track.checked - self._state.start)
        return due and self.guard.age >= SHORTEST_EXCURSION / 2 and not self._steering.jump and self._can_validate(1)

    def validate(self) -> None:
        with self._runtime.weights.swapped(self.guard.mean):
            self._note(self._measure(None))

    def on_validation(self, value: float) -> None:
        """Of the Trainer's own, with the weights that it was shown still in place."""
        if self.switches.guard.state.good and not self._is_behind:
            self._note(value)

    def _note(self, value: float) -> None:
        state, kept, validator = self._state, self._validation.state, self._validation.validator
        step, stalls = self._journal.step, self._controller.stalls
        if math.isnan(value):
            return
        state.first_loss = state.first_loss if state.track else stalls.loss
        track = state.track = state.track or Track(value, math.inf, value, stalls.loss, step, step, 0.0, 0.0)
        patience = max(EXCURSION_SHARE * min(self._budget.planned, step / EXCURSION_SHARE), SHORTEST_EXCURSION)
        noise, fitted = kept.history.noise(track.first, track.best), gain(track.loss, stalls.loss, stalls.monitor.floor)
        standing = track.judge(value, step, noise, fitted, 0.0 if validator.impatient else patience)
        kept.history.add(value)
        state.overfits = standing == "overfitting"
        if standing == "better":
            track.loss = stalls.loss
            if state.restarted:
                # EarlyStopping has been shown the earlier best meanwhile, and must not take that for a plateau.
                self._renew_patience()
        unmatched = gain(state.first_loss, stalls.loss, stalls.monitor.floor) - improvement(track.first, track.best)
        if unmatched > CLEAR_GAIN and not state.controlled:
            self._start_control(track)
        if value < kept.reserve_value:
            kept.reserve, kept.reserve_value = self._runtime.weights.snapshot(with_buffers=True).on_host(), value

    def _renew_patience(self) -> None:
        validator = self._validation.validator
        validator.restore_stoppers([(score, 0) for score, _ in validator.stoppers()])

    def follow_overfitting(self) -> None:
        """The user's own optimizer may generalize better on its slower way, so it gets the steps that are left."""
        self._state.overfits, track, control = False, self._state.track, self._validation.running_control
        if not (track and (control or self._may_start_over)):
            return
        outcome = f"The best weights are kept, and {self._journal.optimizer} goes on from a run of its own"
        self._validation.note(None, track.best, track.latest, outcome, started_over=True)
        if control and control.arm.weights:
            self._runtime.weights.restore(replace(control.arm.weights, optimizer=control.arm.state.moments))
        elif first := self._runtime.state.first:
            write(self._runtime.weights.params, first.weights.params)
            self._runtime.optimizers.forget_moments()
        self._start_over()
        # The real run cannot make up the steps that it lacks, so the control goes on until it has.
        self._validation.state.control = control if control and control.behind else None

    @property
    def _may_start_over(self) -> bool:
        """Once, before the decay, and from a leader that is faster than the user's own optimizer."""
        first, arm = self._runtime.state.first, self._steering.incumbent
        in_time = decay(self._journal.step, self._budget.end) == 1 and not self._state.restarted
        faster = arm.method != OPTIMIZER or arm.rate > 1
        return in_time and faster and first is not None and first.positions == self._runtime.state.positions

    def _start_control(self, track: Track) -> None:
        """The leader memorizes, so the run that the user would have had may yet end ahead of it."""
        runtime, state, step = self._runtime, self._state, self._journal.step
        plain = all(map(is_stock, runtime.optimizers.members))
        counted = self._budget.planned < math.inf and not self._budget.timed
        affordable = self._controller.allowance.left > 2 * step
        if plain and counted and affordable and self._may_start_over and (first := runtime.state.first):
            fresh = ShadowState([{} for _ in runtime.weights.params], rehearsed=True)
            arm = Arm(OPTIMIZER, TERMS, fresh, weights=first.weights)
            self._validation.state.control = Control(arm, step, track.first, 2 * step, behind=step)
            state.controlled = True

    def compare_with_control(self) -> None:
        control = self._validation.running_control
        if control and self._journal.step >= (control.until or 0):
            with self._runtime.weights.swapped(self.guard.mean):
                undone = self._validation.compare_with_control(started_over=True)
                taken = self._runtime.weights.snapshot() if undone else None
            if taken:
                self._runtime.weights.restore(taken)
                self._start_over()

    def _start_over(self) -> None:
        self._renew_patience()
        self.switches.void_steps()
        self._controller.stalls.restart(self._controller.stalls.loss)
        self._steering.incumbent = Arm(OPTIMIZER, TERMS)
        state = self._state
        state.start, state.restarted, state.lost, state.spent = self._journal.step, True, {}, 0.0
        state.track, state.suspected, state.next_choice = None, None, state.start
        self.switches.guard.release()
        self.guard.keep()

    def settle(self) -> None:
        """End on the best weights that are known. A later fit may race on from them."""
        kept, track = self._validation.state, self._state.track
        self.guard.settle()
        if not track or track.latest > kept.reserve_value or self._can_validate(1):
            self._validation.finish()
        self._validation.compare_with_control(last=True)
        self._validation.drop()
        self._state.track = None
