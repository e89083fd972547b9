"""What follows from a trial or a check: another method takes over, steps are undone, or the optimizer returns.

Five things end what is under way:

    hand_back    an intervention, on checked weights; a handback follows
    start_over   an intervention whose steps were not allowed; trials begin anew
    step_aside   a race; the user's schedule returns
    settle       all guarding, on the best weights that are known
    release      all guarding, with the weights as they are
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hybrid_opt.methods.method import Arm, NewtonType
from hybrid_opt.methods.optimizer import SAFE_RISE
from hybrid_opt.policy.control import Control
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.events import at_rate, rate_details
from hybrid_opt.policy.guard import Guard
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.progress import CLEAR_GAIN, ESCAPE_GAIN, LEAST_GAIN
from hybrid_opt.policy.steering import Intervention, Race, Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.policy.validation_guard import ValidationGuard
from hybrid_opt.policy.validator import ValidationError

# With no gain in between. A method that does harm so often, ever more carefully, will not stop.
_MOST_ROLLBACKS = 3
# The jump to a shadow's weights and the step after it show whether the user's hooks allow those weights.
AUDITED_STEPS = 2
# After a handback, the optimizer is not judged for this many steps: the ramp, and as many at its full rate.
_REST = 300
# After overfitting, trials wait for this multiple of the steps so far.
_OVERFITTING_WAIT = 3.0


@dataclass
class Switches:
    """`cancel_step` drops a step that was prepared for other weights or by another method."""

    controller: Controller
    guard: Guard
    validation: ValidationGuard
    cancel_step: Callable[[], None]

    def __post_init__(self) -> None:
        own = self.controller
        self._journal, self._stalls, self._steering, self._runtime = own.journal, own.stalls, own.steering, own.runtime

    @property
    def guarding(self) -> bool:
        steering = self._steering
        return bool(steering.intervention or steering.handback or (steering.race and self.guard.state.good))

    @property
    def unsettled(self) -> bool:
        """Whether the end of the fit may change the weights."""
        return bool(self.guarding or self.validation.state.best or self.validation.state.control)

    @property
    def _floor(self) -> float:
        return self._stalls.monitor.floor

    def adopt(self, trial: Trial) -> None:
        """The challenger has won. A real step leads to its weights, which shows if the user's rules allow them."""
        steering, arm, result, weights = self._steering, trial.challenger, trial.result, self._runtime.weights
        assert result is not None
        assert arm.weights is not None
        same, stays_in_race = arm.method == steering.incumbent.method, bool(steering.race and arm.terms.jitters)
        if not steering.intervention:
            self._leave_present_weights(trial, stays_in_race)
        self.controller.on_result(trial, won=True)
        if arm.method == OPTIMIZER and steering.intervention:
            weights.restore(replace(arm.weights, optimizer=arm.state.moments))
            why = self._story(trial)
            self.hand_back(f"{why[0].lower()}{why[1:-1]}", scale=arm.rate)
            return
        if arm.method == OPTIMIZER:
            weights.restore(replace(weights.snapshot(), optimizer=arm.state.moments))
        won = replace(arm, weights=None, rest=[], state=None if arm.method == OPTIMIZER else arm.state)
        if stays_in_race:
            record = trial.record(self.controller.methods, steering.incumbent, won=True)
            steering.choose(self._journal, won, record, tie=trial.margin < 0 and result.gain < LEAST_GAIN)
        else:
            self._intervene(trial, won)
        if trial.opening or not same:
            self._stalls.restart(result.after)
        self.guard.forget_mean()
        weights.restore_statistics(arm.weights)
        steering.jump = arm.weights

    def _leave_present_weights(self, trial: Trial, stays_in_race: bool) -> None:
        """This may raise, so it changes nothing of who leads."""
        if self._steering.is_users_own or not stays_in_race:
            self.validation.on_switch(stays_in_race)
        if (trial.result and math.isfinite(trial.result.before)) or not self.guard.state.good:
            self.guard.keep()

    def _intervene(self, trial: Trial, arm: Arm) -> None:
        steering, result, step, work = self._steering, trial.result, self._journal.step, self._journal.work
        assert result is not None
        if not steering.intervention:
            budget = self.controller.allowance.budget
            steering.race, budget.rivalry, budget.unpaid = None, 0.0, budget.unpaid * (trial.margin < 0)
            # At a stall, a slow start may be all that is wrong.
            self.validation.control.start()
        newton_type = isinstance(self.controller.methods[arm.method], NewtonType)
        made = Intervention(step, work, newton_type, result.before, result.after, result.after, work, trial.margin >= 0)
        details = {"diagnosis": (self._stalls.reason and self._stalls.place) or "slow", "loss": result.before}
        details |= {"subspace": arm.method} | ({} if self._stalls.reason else {"scout_loss": result.after})
        details = {} if steering.intervention else details
        lr = self.controller.methods.learning_rate(arm)
        steering.switch(self._journal, arm, lr, made, self._story(trial), self._floor, **details)
        self._note_opening(trial)
        self.guard.check_after(AUDITED_STEPS)

    def _story(self, trial: Trial) -> str:
        stall = f"{(self._stalls.place or 'stalled').capitalize()}: {self._stalls.reason}. " * bool(self._stalls.reason)
        stall = "" if self._steering.intervention else stall
        real, shadow = trial.record(self.controller.methods, self._steering.real_arm, won=True).arms
        names = [self._journal.label(arm.method) for arm in (shadow, real)]
        if shadow.method == real.method:
            names = [f"steps {at_rate(arm.rate, arm.lr)}" for arm in (shadow, real)]
        scores = f"{names[0]} reached {shadow.score:.4g} and {names[1]} {real.score:.4g}"
        tie = ", which counts as a tie" * (shadow.score >= real.score)
        return f"{stall}In a trial from the same weights, {scores}{tie}."

    def _note_opening(self, trial: Trial) -> None:
        if trial.opening and trial.result and trial.opened is not None:
            reason = "They start from the first weights, with a refitted output bias."
            if shrinkage := trial.opened.get("shrinkage"):
                reason += f" Those are rescaled, since the signal shrank {shrinkage:.2g} times on its way through them."
            self._journal.note("rewind", reason, **trial.result.figures, **trial.opened)
        present = self._steering.intervention
        if trial.result and trial.margin >= 0 and present and present.step == self._journal.step:
            name = self._journal.label(trial.challenger.method)
            self._journal.note("confirm", f"The {name} steps pay: {trial.result}.", **trial.result.figures)

    def on_window(self, window: Window) -> None:
        """In an intervention."""
        controller, present = self.controller, self._steering.intervention
        assert present is not None
        searching, name = not present.paid, self._journal.label(self._steering.incumbent.method)
        if math.isfinite(window.loss) and present.on_loss(
            window.loss, window.variance, self._floor, self._journal.work
        ):
            controller.allowance.budget.unpaid, self._stalls.steps = 0.0, 0
            controller.schedule.on_clear_gain()
            if searching or controller.schedule.dwell > self._journal.step:
                # The search has paid, so the way is open for rivals.
                controller.schedule.dwell, controller.allowance.budget.rivalry = 0, 0.0
            if searching:
                figures = {"loss_before": present.loss_before, "loss_after": window.loss}
                self._journal.note(
                    "confirm", f"The {name} steps have left the plateau: the loss is {window.loss:.4g}.", **figures
                )
        situation = controller.situation
        searches = situation.plateau and not situation.unlearnt and self._steering.incumbent.terms.searches
        if searches and controller.allowance.credit(situation) < 0:
            self.hand_back("they show no gain, so this may be the floor")

    @property
    def check_due(self) -> bool:
        steering = self._steering
        if steering.handback:
            return steering.handback.check_due(self._journal.step)
        return self.guarding and steering.jump is None and self.guard.due

    def check(self) -> None:
        """Compare the present weights with the last good ones."""
        steering, journal, guard = self._steering, self._journal, self.guard
        arm, handback = steering.incumbent, steering.handback
        # A race's rates are high until its decay, whoever leads.
        tolerance = CLEAR_GAIN if steering.race else arm.terms.tolerance
        if harmed := self._runtime.can_compare and guard.check(journal.label(arm.method), tolerance):
            self.void_steps()
        if guard.state.rise > ESCAPE_GAIN and self._returns_for_moved_objective():
            return
        if handback:
            handback.record(journal.step, harmed)
            if handback.finished:
                journal.note("confirm", f"{journal.optimizer} is back at its full step. Checks end.")
                steering.handback = None
                guard.release()
        elif steering.intervention and guard.state.rollbacks >= _MOST_ROLLBACKS:
            self.hand_back(f"{guard.state.rollbacks} stretches of them had to be undone")
        elif harmed:
            self._retreat(arm)

    def _returns_for_moved_objective(self) -> bool:
        """A control that cannot run has not met the new objective. It takes over only if it is better in that too."""
        validation, control = self.validation, self.validation.state.control
        self.guard.state.rise = 0.0
        validation.on_moved_objective()
        if not (control and control.arm.weights and control.until is None and self._runtime.can_compare):
            return False
        if returns := self.guard.compare(control.arm.weights).harmed(0.0) and validation.control_is_ahead():
            self._after_return(control)
        return returns

    def _retreat(self, arm: Arm) -> None:
        rate, name = arm.rate, self._journal.label(arm.method)
        self.controller.rest_incumbent()
        self.controller.methods[arm.method].retreat(arm)
        if arm.rate != rate:
            lr = self.controller.methods.learning_rate(arm)
            reason = f"After that harm, the {name} steps go on {at_rate(arm.rate, lr)}."
            self._journal.note("change_rate", reason, **rate_details(arm.rate, lr))

    def rehearse(self) -> None:
        handback = self._steering.handback
        assert handback is not None
        safe = handback.scale
        if self._runtime.can_compare:
            with self._runtime.evaluator() as evaluator:
                safe = self.controller.methods.optimizer.safe_rate(evaluator, handback.scale)
        handback.limit(safe)

    def check_last(self) -> None:
        """Leave weights that are known to be good. No later steps will make up for a rise."""
        guard, name = self.guard, self._journal.label(self._steering.incumbent.method)
        if guard.unchecked and self._runtime.can_compare:
            guard.check(name, SAFE_RISE if self._steering.race else 0.0, last=True)
        elif guard.unchecked and self._steering.intervention:
            guard.roll_back(f"The latest {name} steps could not be checked.")
        guard.forget_mean()

    def hand_back(self, why: str, scale: float | None = None, **details: Any) -> None:
        if scale is None:
            self.check_last()
        self._end(why, scale, **details)
        if self.validation.validator.active:
            self.validate(last=True)
        self.validation.after_intervention()

    def _end(self, why: str, scale: float | None = None, **details: Any) -> None:
        controller, stalls, present = self.controller, self._stalls, self._steering.intervention
        assert present is not None
        controller.rest_incumbent()
        self.void_steps()
        self._steering.hand_back(self._journal, why, self._floor, scale, **details)
        stalls.restart(present.loss_after)
        self.guard.keep() if self._steering.handback else self.guard.release()
        rest = 0 if self._runtime.problem.exact or not self._steering.handback else _REST
        stalls.next_probe = controller.schedule.rest = self._journal.step + rest
        controller.schedule.dwell = 0
        self.guard.forget_mean()
        if present.paid:
            controller.allowance.budget.unpaid, stalls.wait, stalls.steps = 0.0, 0, 0

    def start_over(self, why: str, rolls_back: bool) -> None:
        """End an intervention whose steps were not allowed, and let trials begin anew at once."""
        if rolls_back:
            self.guard.roll_back(f"The latest steps are undone, since {why}.")
        else:
            assert self.guard.state.good is not None
            self._runtime.weights.restore_statistics(self.guard.state.good)
        assert self._steering.intervention is not None
        self._steering.intervention.paid &= self.guard.state.kept_at > self._steering.intervention.step and rolls_back
        self._end(why)
        self.validation.after_intervention()
        self.controller.schedule.lost.clear()

    def validate(self, last: bool = False) -> None:
        """Where the leader overfits, the control gets its chance. Only a decay to come lets the leader go on."""
        validation, state = self.validation, self.validation.state
        if not last and validation.is_blind:
            self._give_up_blind()
        if (value := validation.overfit_value(last)) is None:
            return
        validation.control.start()
        if state.objective_moved:
            validation.control.hurry()
        if self._steering.race or state.objective_moved:
            return
        best, control = state.best, state.control
        assert best is not None
        state.overfits += 1
        is_ready = control and (control.until is None or control.reached >= self._journal.step)
        other = validation.measure(control.arm.weights) if control and is_ready else math.inf
        # The best weights lie next to those that overfit. So they stay only if they halve the control's metric.
        if other < value and validation.metric.gain(other, best.value) <= CLEAR_GAIN:
            validation.return_to_control(None, other, value)
            self._after_return(control)
        else:
            validation.restore_best(value)
            self._after_return(None)

    def _give_up_blind(self) -> None:
        validation = self.validation
        reason = f"{validation.metric.name} depends on a copy that follows the weights, such as a target network"
        if (control := validation.control.recent) and control.arm.weights:
            self._journal.note_rollback("The latest steps cannot be validated. Your optimizer's own weights return.")
            self._runtime.weights.restore(replace(control.arm.weights, optimizer=control.arm.state.moments))
            self._after_return(control, backs_off=False)
        validation.drop()
        raise ValidationError(reason)

    def compare_with_control(self, last: bool = False) -> None:
        control = self.validation.control.stepping
        is_due = control and (last or (control.until is not None and self._journal.step >= control.until))
        if is_due and self.validation.control_is_ahead(last):
            self._after_return(control)

    def before_validation(self) -> None:
        """EarlyStopping must not end the fit for the leader's sake, nor while the control is catching up."""
        validation, validator = self.validation, self.validation.validator
        standing = validation.state.control and not validation.control.running
        if validation.is_checking and (self._steering.intervention or (standing and validation.is_impatient)):
            self.validate()
        if is_urgent := bool(validation.control.running and validation.is_impatient):
            validation.control.hurry()
            self.compare_with_control()
        # A request to stop would stand, and be granted later, whatever the steps have gained by then.
        if (is_urgent and validation.control.running) or (self._steering.intervention and validator.is_overruled):
            validator.restore_stoppers([(score, 0) for score, _ in validator.stoppers()])

    def _after_return(self, control: Control | None, backs_off: bool = True) -> None:
        """The weights have gone back: to the control's, or else to the best ones."""
        journal, steering = self._journal, self._steering
        if steering.intervention:
            self._end("they did not help the validation metric")
        if control:
            self._return_schedule()
        self.validation.after_intervention()
        earlier = control.handback if control else Handback(journal.step)
        steering.handback = earlier and earlier.resumed(journal.step)
        self.guard.release()
        if steering.handback:
            self.guard.keep()
        self.void_steps()
        self._stalls.restart(self._stalls.loss)
        why = "Stronger steps do not help the validation metric" if backs_off else None
        self._stalls.back_off(journal, why, _OVERFITTING_WAIT * journal.step)
        self.controller.schedule.rest = self._stalls.next_probe

    def settle(self, why: str) -> None:
        """End all guarding, on the best weights that are known."""
        if not self.release_if_overwritten():
            self.guard.resume()
        self.hand_back(why) if self._steering.intervention else self.check_last()
        self.validation.finish()
        self.compare_with_control(last=True)
        self.release(why)

    def release(self, why: str) -> None:
        """End all guarding, and leave the weights as they are."""
        if self._steering.intervention:
            self._end(why)
        self.void_steps()
        self.validation.drop()
        self._steering.suspended, self._steering.handback = self._steering.handback or self._steering.suspended, None
        self.guard.release()

    def step_aside(self, rolls_back: bool) -> None:
        """End the race. The user's optimizer and schedule go on, with a ramp if other steps have been taken."""
        steering, guard = self._steering, self.guard
        stepped = steering.race.led if steering.race else 0
        if guard.unchecked and not steering.is_users_own and (rolls_back or stepped <= AUDITED_STEPS):
            guard.roll_back("The latest steps could not be checked.")
        self.void_steps()
        self._return_schedule()
        guard.release()
        if stepped > AUDITED_STEPS:
            self.validation.state.control = self.validation.control.compared
            steering.handback = Handback(self._journal.step)
            guard.keep()
        else:
            self.validation.drop()
            self.controller.schedule.rest = self._stalls.next_probe = 0

    def _return_schedule(self) -> None:
        """And the lead, to the user's optimizer."""
        self._steering.race, self._steering.incumbent, self._runtime.state.annealing = None, Steering().incumbent, None

    def before_other_parameters(self, grows: bool) -> None:
        """In a race the weights stay as they are, since some may have just been frozen."""
        steering = self._steering
        if steering.race:
            self.release("the trainable parameters changed")
        if steering.race and grows:
            if not steering.is_users_own:
                reason = "More parameters are trained, so the race begins anew."
                self._journal.note("back_off", reason, started_over=True)
            self._return_schedule()
            steering.race = Race()
            self.controller.schedule.lost.clear()

    def resume_handback(self) -> None:
        """After a release, or in a later fit, the ramp goes on from the present weights."""
        if (earlier := self._steering.suspended) and not self._steering.intervention:
            self._steering.handback = earlier.resumed(self._journal.step)
            self._steering.suspended = None
            self.guard.keep()

    def release_if_overwritten(self) -> bool:
        if overwritten := self.guard.is_overwritten():
            self.guard.state.overwritten = False
            self.release("another callback has replaced the weights")
        return overwritten

    def void_steps(self) -> None:
        self.controller.schedule.trial = self._steering.jump = None
        self.cancel_step()
