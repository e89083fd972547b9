"""The answer to "is it safe?" in the validation metric, by the guard's one rule.

The present weights are compared with the best ones so far, which shows overfitting, and with the control's. An old
value only prompts a comparison. Both sides are then measured now, under today's masks, targets and terms.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from hybrid_opt.methods.method import Arm
from hybrid_opt.methods.optimizer import TERMS, ShadowState
from hybrid_opt.policy.budget import LOOK_SECONDS, Budget
from hybrid_opt.policy.control import Control
from hybrid_opt.policy.control_schedule import EXCURSION_SHARE, ControlSchedule
from hybrid_opt.policy.guard import Guard
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.progress import CLEAR_GAIN, DECISIVE_GAIN, ESCAPE_GAIN, LEAST_GAIN, gain
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.policy.validation_state import Best, ValidationState
from hybrid_opt.policy.validator import Metric, ValidationError, Validator
from hybrid_opt.policy.witness import Witness
from hybrid_opt.runtime.audit import output_sums
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot

# Extra validations take this share of the fit's work, and a quarter of it in a race. The metric is flat around its
# best, so they come no sooner than the work since the switch has grown by the second share.
_SHARE, _SPACING = 0.05, 0.2
# However short the fit, the metric may stay behind its best for so many steps.
_SHORTEST_EXCURSION = 20
# As a share of the metric, or of its fall so far if that is less: a smaller lead is a tie.
_TIE = 0.01
_CLEARLY_WORSE = 0.05


@dataclass
class ValidationGuard:
    state: ValidationState
    validator: Validator
    guard: Guard
    runtime: Runtime
    journal: Journal
    steering: Steering
    budget: Budget
    # Whether the latest weights that were behind the best ones had the lower training loss.
    _fits_better: bool = False

    def __post_init__(self) -> None:
        self.control = ControlSchedule(self.state, self.runtime, self.journal, self.budget)

    @property
    def metric(self) -> Metric:
        assert self.state.metric is not None
        return Metric(*self.state.metric)

    def measure(self, weights: Snapshot | None = None) -> float:
        self.runtime.take_work()
        with self.runtime.weights.showing(weights):
            value = self.validator.measure()
        self.state.cost = self.runtime.take_work()
        self.state.spent += self.state.cost
        return value

    @property
    def is_impatient(self) -> bool:
        """Each rank's early stopping may count by a metric of its own."""
        return not self.runtime.ranks.all(not self.validator.impatient)

    def is_ahead(self, one: float, other: float) -> bool:
        """A constant in the metric cannot widen a tie."""
        return other - one > _TIE * min(abs(one), max(self.state.worst - one, 0.0))

    def note(self, why: str | None, better: float, worse: float, outcome: str, **details: Any) -> None:
        """With no `why`, the metric has got worse. That is called overfitting only if it is not slight."""
        figures, fall = self.metric.figures(better, worse), self.state.worst - better
        clear = self._fits_better and worse - better > max(_CLEARLY_WORSE * abs(better), _TIE * fall)
        why = why or ("The latest steps overfit" if clear else "The latest steps have not helped")
        details = {"diagnosis": "overfitting", "all_undone": False, "clear": clear} | figures | details
        self.journal.note_rollback(f"{why}: {self.metric.against(worse, better)}. {outcome}.", **details)

    # Leaving the user's run

    def on_switch(self, in_race: bool) -> None:
        """Before the first step of a leader that is not the user's own. Raises if it could not be validated."""
        state, step, runtime = self.state, self.journal.step, self.runtime
        if not self.validator.active:
            return
        value, repeats = math.inf, self.budget.planned > runtime.first_repeat
        if repeats or self.budget.compares or not in_race:
            if math.isnan(value := self.measure()):
                return
            if repeats and state.best is None:
                self._require_response(value)
            self._compare_with_best(value) if state.best else self._offer(value, is_start=True)
        state.since, state.checked, state.passed = self.journal.work, step, step
        state.next_check = state.since + _SHORTEST_EXCURSION
        if self.steering.is_users_own and not self.control.stepping:
            start, handback = runtime.weights.offloaded(with_optimizer=True), self.steering.handback
            own = ShadowState(start.optimizer, rehearsed=True, annealed=False)
            arm = Arm(OPTIMIZER, TERMS, own, handback.scale if handback else 1.0, start.without_optimizer)
            state.control = Control(arm, step, step, value, handback and replace(handback), self.validator.stoppers())

    def _require_response(self, value: float) -> None:
        """Random weights must change the metric. Two poor models can share an accuracy, but not their outputs."""
        if abs(value) in (0, 1, math.inf):
            return
        try:
            if self.measure(other := self.runtime.perturbed()) != value:
                return
            with output_sums(self.runtime.model) as sums:
                self.measure()
                count = len(sums)
                self.measure(other)
        except ValidationError:
            return
        if self.runtime.ranks.all(sums[:count] == sums[count:]):
            raise ValidationError(
                f"{self.metric.name} does not depend on the trained weights, as when it scores an averaged copy of them"
            )

    def rejects(self, trial: Trial) -> bool:
        """On batches that repeat, a lower loss is no evidence, so the winner must not be behind in the metric."""
        if not (self.validator.active and self._has_repeated and trial.margin >= 0):
            return False
        real, shadow = (self.measure(entry.weights) for entry in (trial.real, trial.shadow))
        if behind := self.is_ahead(real, shadow):
            name, figures = self.journal.label(trial.challenger.method), self.metric.figures(real, shadow)
            reason = f"The {name} steps of a trial only memorize faster: {self.metric.against(shadow, real)}."
            self.journal.note("back_off", reason, **figures)
        return behind

    # The best weights

    @property
    def _has_repeated(self) -> bool:
        """Until then, the training loss is itself one on unseen data."""
        return self.journal.step >= self.runtime.first_repeat

    @property
    def is_checking(self) -> bool:
        steering, raced = self.steering, self.steering.race and self.guard.state.good and self._has_repeated
        return self.validator.active and bool(steering.intervention or raced) and not steering.jump

    @property
    def due(self) -> bool:
        state, work = self.state, self.journal.work
        if work < state.next_check or not self.is_checking:
            return False
        share = _SHARE / 4 if self.steering.race else _SHARE
        return state.spent + state.cost <= share * work + LOOK_SECONDS / self.runtime.step_seconds

    def overfit_value(self, last: bool = False) -> float | None:
        """Returns the present weights' metric if they are given up for overfitting. The `last` check does not wait."""
        state, step, work = self.state, self.journal.step, self.journal.work
        if state.checked == step and not last:
            return None
        state.checked, state.next_check = step, work + max(_SPACING * (work - state.since), _SHORTEST_EXCURSION / 2)
        with self.runtime.weights.showing(self.guard.mean):
            if math.isnan(value := self.measure()):
                return None
            fitted = self._compare_with_best(value)
        self._follow_metric(value)
        if fitted is None:
            state.passed = step
            return None
        # Once overfitting has reached a teacher or a target network, nothing undoes it.
        lasting = self._is_long_behind or self._has_moving_copy
        # EarlyStopping must not end the fit for the leader's sake.
        final = last or self.is_impatient
        return value if final or fitted > (LEAST_GAIN if lasting else DECISIVE_GAIN) else None

    @property
    def _is_long_behind(self) -> bool:
        """Of the best weights."""
        step, state = self.journal.step, self.state
        steps = step if self.budget.planned == math.inf else EXCURSION_SHARE * self.budget.planned
        return step - state.passed >= max(steps, _SHORTEST_EXCURSION) * 2**state.overfits

    def on_validation(self, value: float) -> None:
        """Of the user's own, with the weights that it was shown still in place."""
        if self.state.best and not self.steering.intervention:
            self._offer(value)

    def _offer(self, value: float, is_start: bool = False) -> None:
        """Of the weights in place."""
        state = self.state
        state.worst = max(state.worst, value) if math.isfinite(value) else state.worst
        if state.best is None or value < state.best.value:
            # The new witness could not show a change that has come before it.
            self._follow_objective()
            weights = self.runtime.weights.offloaded(with_optimizer=self.steering.race is None)
            witness = Witness.of(self.runtime, None, self.steering.race is not None)
            state.best = Best(weights, value, value, witness, is_start)
            state.passed = self.journal.step

    def _compare_with_best(self, value: float) -> float | None:
        """If the best weights are ahead of those in place today, how much better the latter fit the training data.

        Otherwise None, and those in place may become the best.
        """
        best, runtime = self.state.best, self.runtime
        if best and self.is_ahead(best.value, value):
            best.value = self.measure(best.weights)
        if best and self.is_ahead(best.value, value):
            if not runtime.can_compare:
                return 0.0
            found = self.guard.compare(best.weights)
            self._follow_objective()
            self._fits_better = found.gain > 0
            return found.gain
        self._offer(value)
        return None

    def _follow_objective(self) -> None:
        best = self.state.best
        if best and not self.state.objective_moved and best.witness.rise(self.runtime, best.weights) > ESCAPE_GAIN:
            self.on_moved_objective()

    def on_moved_objective(self) -> None:
        """The user may mean to pay for a new term in the metric, and earlier gains may be void."""
        if self.state.best and not (
            self.state.objective_moved or (self._has_moving_copy and self._keeps_its_metric(self.state.best))
        ):
            self.state.objective_moved = True
            reason = "The training loss of earlier weights has risen, so the objective or the data have changed."
            outcome = f"Those weights will not come back, even if {self.metric.name} was better for them."
            self.journal.note("unchecked", f"{reason} {outcome}", objective_moved=True)
            self.control.start(again=True)

    @property
    def _has_moving_copy(self) -> bool:
        state, now = self.state, self.runtime.weights.frozen()
        if state.frozen is None or state.frozen[0] != now[0]:
            state.frozen = now
        return now != state.frozen

    @property
    def is_blind(self) -> bool:
        """Whether the metric uses a copy that follows the weights. Overfitting then spoils its own measure."""
        best = self.state.best
        return best is not None and self._has_moving_copy and not self._keeps_its_metric(best)

    def _keeps_its_metric(self, best: Best) -> bool:
        """A teacher that follows the weights changes the training loss too. If the metric is free of it, that holds."""
        value = self.measure(best.weights)
        return not (self.is_ahead(value, best.first_value) or self.is_ahead(best.first_value, value))

    @property
    def best_weights(self) -> Snapshot | None:
        """If they may come back."""
        return self.state.best.weights if self.state.best and not self.state.objective_moved else None

    def finish(self) -> None:
        """The fit must not end behind its best weights."""
        if self.best_weights and self._compare_with_best(value := self.measure()) is not None:
            self.restore_best(value)

    def restore_best(self, value: float) -> None:
        if (best := self.state.best) and self.best_weights:
            self.note(None, best.value, value, "The best weights are restored")
            self.runtime.weights.restore(best.weights)

    def after_intervention(self) -> None:
        """One that has gained nothing leaves the user's run to itself."""
        if self.state.best and self.state.best.is_start:
            self.state.best, self.state.control = None, self.control.stepping

    def drop(self) -> None:
        self.state.best = self.state.control = self.state.first = None

    # The control

    def _gap(self, value: float) -> float:
        """By how much more the training loss has fallen than the metric, since the first check."""
        state, loss = self.state, self.guard.state.latest
        first = state.first = state.first or ((value, loss) if math.isfinite(value + loss) else None)
        return gain(first[1], loss, self.runtime.floor) - self.metric.gain(first[0], value) if first else 0.0

    def _follow_metric(self, value: float) -> None:
        """Where the leader memorizes, the slower way may end ahead. Where it is far ahead, the control may end."""
        if self._gap(value) > CLEAR_GAIN:
            self.control.start()
        if (control := self.control.running) and DECISIVE_GAIN < self.metric.gain(control.value, value) < math.inf:
            self.control.hurry()

    def on_window(self, rate: float) -> None:
        """A control that was too slow gets another chance once the leader has learnt the data by heart."""
        state = self.state
        if control := state.control:
            control.note_rate(self.journal.step, rate)
        is_waiting = control and control.has_run and not control.is_beaten and self.is_checking
        if is_waiting and state.best and state.first and self._gap(state.best.value) > DECISIVE_GAIN:
            self.control.start(again=True)

    def control_is_ahead(self, last: bool = False) -> bool:
        """If not, it goes on for as long as it may yet be."""
        control, step, best = self.state.control, self.journal.step, self.state.best
        assert control is not None
        earlier, control.value, value = control.value, self.measure(control.arm.weights), self.measure(self.guard.mean)
        # Until the end, a tie leaves both to go on.
        is_ahead = value - control.value > (0.0 if last else _TIE * abs(control.value))
        may_end = last or not self.budget.compares or self.is_impatient
        if may_end and (is_ahead or self._fits_new_objective(control)):
            how = "has done better" if is_ahead else "has half the loss in the changed objective"
            why = f"Your optimizer, run as a shadow from earlier weights, {how}"
            self.return_to_control(why, control.value, value, diagnosis="outrun")
            return True
        if (
            not (last or self.budget.compares)
            and self.control.is_caught_up
            and self._has_overfitted(value, control.value)
        ):
            assert best is not None
            self.return_to_control(None, best.value, value)
            return True
        if last:
            self._note_comparison(value, control.value, returns=False)
        if control.until is None:
            return False
        goal = min(value, best.value) if best and self.best_weights else value
        pace, distance = self.metric.gain(earlier, control.value), self.metric.gain(control.value, goal)
        # Beside a leader that is past its best, or has learnt the data by heart, any pace will do.
        is_spent = self.is_ahead(goal, value) or self._gap(value) > DECISIVE_GAIN
        control.is_beaten = is_spent
        is_spent = is_spent and distance < DECISIVE_GAIN and pace > -LEAST_GAIN
        self.control.extend(control)
        if last or control.until <= step or not (pace > distance or is_spent or self.state.objective_moved):
            self.control.stop()
        return False

    def _has_overfitted(self, value: float, control: float) -> bool:
        """A race's leader has then given all that it can: its best weights. More of its steps would be wasted.

        But one that is still far ahead of the `control` is the better recipe, and its decay may yet gain.
        """
        is_lasting = bool(self.steering.race and self.best_weights) and self._fits_better and self._is_long_behind
        is_near = self.metric.gain(control, value) < ESCAPE_GAIN
        return is_lasting and is_near and self.is_ahead(self.measure(self.best_weights), value)

    def _fits_new_objective(self, control: Control) -> bool:
        """The metric may leave out what has changed."""
        if not (self.state.objective_moved and control.arm.weights and self.runtime.can_compare):
            return False
        return self.guard.compare(control.arm.weights).harmed(CLEAR_GAIN)

    def return_to_control(self, why: str | None, better: float, worse: float, **details: Any) -> None:
        control = self.state.control
        assert control is not None
        assert control.arm.weights is not None
        self.note(why, better, worse, "Your optimizer's own weights take their place", all_undone=True, **details)
        self._note_comparison(worse, better, returns=True)
        self.runtime.weights.restore(replace(control.arm.weights, optimizer=control.arm.state.moments))
        # Validations of steps that were undone must not end the fit.
        self.validator.restore_stoppers(control.stoppers)
        self.state.control = None

    def _note_comparison(self, leader: float, recipe: float, returns: bool) -> None:
        if self.budget.compares and self.state.control:
            self.state.control.note_comparison(self.journal, self.metric, leader, recipe, returns)


def note_if_unchecked(journal: Journal) -> None:
    """At the end of a fit that has no validation metric."""
    if journal.gained > CLEAR_GAIN and not any(event.kind == "unchecked" for event in journal.events):
        advice = "Log a validation loss, and steps that overfit will be undone."
        journal.note("unchecked", f"This fall in the training loss was not checked on other data. {advice}")
