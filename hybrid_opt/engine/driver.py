"""One batch's way through the callback. `before_batch` prepares the real step, and `after_batch` keeps the books.

1. `before_batch`: mostly nothing is due. Otherwise `_prepare` keeps a copy of the batch, looks at the curvature, has
   the weights checked, and steps the shadows. A Newton-type leader finds its step now, on a replay.
2. The user's code runs the real step. `RealStep.arm` has told `UpdateOverride` who leads it.
3. `after_batch` counts the step, reports it, and has it validated. A closed window may ask for a probe or a trial.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from hybrid_opt.causes.diagnoses import Diagnoses
from hybrid_opt.causes.findings import FIRST_DIAGNOSIS
from hybrid_opt.causes.step_checks import StepChecks
from hybrid_opt.engine import previews
from hybrid_opt.engine.closing import note_comparison, note_winner
from hybrid_opt.engine.containment import Containment
from hybrid_opt.engine.faults import Faults
from hybrid_opt.engine.first_leader import FirstLeader
from hybrid_opt.engine.override import UpdateOverride
from hybrid_opt.engine.readings import floor_is_due, reading_interval
from hybrid_opt.engine.real_step import RealStep
from hybrid_opt.engine.shown import ShownWeights
from hybrid_opt.engine.state import State
from hybrid_opt.engine.support import optimizer_obstacle
from hybrid_opt.errors import UsageError
from hybrid_opt.methods.method import NewtonType
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.allowance import Allowance
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.guard import Guard
from hybrid_opt.policy.journal import OFF, OPTIMIZER
from hybrid_opt.policy.monitor import WINDOW
from hybrid_opt.policy.probes import Prober
from hybrid_opt.policy.progress import MUCH_LEARNT
from hybrid_opt.policy.switches import Switches
from hybrid_opt.policy.validation_guard import ValidationGuard, note_if_unchecked
from hybrid_opt.policy.validator import Validator
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.runtime.annealing import decay
from hybrid_opt.runtime.batches import Kept
from hybrid_opt.runtime.host import Host
from hybrid_opt.runtime.replay import Replay
from hybrid_opt.runtime.runtime import Runtime

# A run that has not stalled by this step will not want its first weights back, so their copy is let go.
_LATEST_RESTART = 2000
_SHARDED = (
    "The weights are sharded, and FSDP2 gives no second derivatives. So SigmaSVD, Gauss-Newton and secant steps, the "
    "restart and probes of the curvature do not apply, and causes are sought only in the loss and the schedule."
)
_CONSUMES = (
    "Only the loss and the gradient norms are watched: training_step may draw from an iterator, which a replay would "
    "use up. Pass loss_fn to get causes and eigenvalues."
)
_UNSEEN = (
    "The loss is not watched: a plain backward() hides it, and a replay may use up an iterator that training_step "
    "draws from. Call manual_backward, or pass loss_fn."
)
_NOTHING_TO_COMPARE = (
    "compare=True needs a validation metric. Give the fit validation data, or give Hybrid a validate function, and do "
    "not pass guard=None."
)
_DIAGNOSES = "a search for causes"


class Driver:
    """For one set of optimizers."""

    def __init__(
        self, state: State, host: Host, validator: Validator, reporter: Reporter, containment: Containment
    ) -> None:
        self.state, self.host, self.reporter, self.validator = state, host, reporter, validator
        journal = self.journal = state.journal
        self.replay = Replay(host, containment.ranks, strict=journal.mode == "always")
        runtime = self.runtime = Runtime(state.runtime, host, self.replay, containment.ranks, state)
        state.attach(runtime.optimizers)
        journal.optimizer = runtime.optimizers.name
        methods = Methods(runtime, state.choice)
        allowance = Allowance(state.budget, journal, state.stalls, state.validation, runtime)
        controller = Controller(state.schedule, journal, state.stalls, allowance, state.steering, runtime, methods)
        self.controller = controller
        self.override, self.guard = (
            UpdateOverride(runtime, containment),
            Guard(state.guard, runtime, journal, state.steering),
        )
        self.validation = ValidationGuard(
            state.validation, validator, self.guard, runtime, journal, state.steering, state.budget
        )
        self.switches = Switches(controller, self.guard, self.validation, self.override.cancel)
        self.faults = Faults(self.switches, self.override, containment)
        self.shown = ShownWeights(state, self.switches, self.override, self.faults)
        self._prober = Prober(controller, state.choice)
        self._diagnoses = Diagnoses(state.findings, self._prober)
        self.step_checks = StepChecks(state.findings, controller)
        self.real_step = RealStep(self.switches, self._prober, self.override, self.faults, reporter)
        self._first_leader = FirstLeader(self.switches, self.real_step, self.faults, state.readings)
        self._must_find_squares = state.choice.needs_squares and journal.mode != OFF
        self._prepared_step: int | None = None
        self._batches_in_step = self._batches_in_epoch = 0
        self._rate = 0.0
        # Until this step, the optimizer is alone and nothing is due.
        self._quiet_until = 0
        self._counts_batches = self.has_plan = False

    def start(self) -> None:
        runtime, journal, host = self.runtime, self.journal, self.host
        self.override.is_listening = lambda: host.is_listening
        obstacle = host.obstacle(journal.mode) or optimizer_obstacle(runtime.optimizers)
        self._read_clock()
        self.validator.begin(runtime, self.state.validation, journal.automatic)
        if not self.validator.active:
            self.validation.drop()
        elif journal.step == 0 and not obstacle:
            self.state.validation.frozen = runtime.weights.frozen()
        if self.state.budget.compares and not self.validator.active:
            raise UsageError(_NOTHING_TO_COMPARE)
        self.guard.resume()
        self.faults.follow_candidates()
        journal.winner, journal.advice = None, ""
        if self.faults.take_charge(obstacle) and journal.step == 0 and journal.monitors:
            runtime.keep_first_weights()
        if not self.faults.barred:
            self.switches.resume_handback()
        if runtime.optimizers.is_sharded and not self.faults.barred:
            self._start_sharded()

    def remove_hooks(self) -> None:
        self.override.remove()
        self.step_checks.remove()

    def _start_sharded(self) -> None:
        journal, steering = self.journal, self.state.steering
        if journal.monitors and not any(event.kind == "sharded" for event in journal.events):
            journal.note("sharded", _SHARDED)
        if steering.race and steering.first_order and not steering.jump:
            # Loading a sharded checkpoint makes them anew.
            self.runtime.optimizers.forget_moments()

    def start_epoch(self, done: int) -> None:
        """`done` is the batches of this epoch that came before."""
        state, host, budget = self.runtime.state, self.host, self.state.budget
        self._batches_in_epoch, self._counts_batches, self.has_plan = done, not math.isfinite(host.epoch_length), True
        state.epoch_length = state.epoch_length if self._counts_batches else host.epoch_length
        state.accumulation = host.accumulation or state.accumulation
        budget.planned, budget.timed = host.planned_steps(self.journal.step, done, state.epoch_length), host.is_timed

    def end(self) -> None:
        self.conclude("the fit has stopped")
        state = self.state
        if state.budget.compares:
            note_comparison(self.journal)
        if self.journal.monitors:
            state.findings.on_end(state.stalls.monitor, state.stalls.loss, self.journal.step)
        if self.journal.automatic and not (
            self.validator.is_declined or self.validator.active or state.validation.metric
        ):
            note_if_unchecked(self.journal)

    def end_epoch(self, complete: bool) -> None:
        if complete and self._batches_in_epoch and self._counts_batches:
            self.runtime.state.epoch_length = self._batches_in_epoch

    @property
    def is_busy(self) -> bool:
        """Whether the coming batch is more than a plain step. The same on every rank."""
        return not self.faults.barred and (self.state.schedule.due or self._wants_batches)

    @property
    def may_close_window(self) -> bool:
        return (self.journal.step + 1) % reading_interval(self.journal.step, self.state.steering.is_switched) == 0

    @property
    def is_quiet(self) -> bool:
        """Most steps of a healthy run are, and on a small model each call of ours would show in their time."""
        return self.journal.step < self._quiet_until

    def count_batch(self) -> None:
        self._batches_in_epoch, self._batches_in_step = self._batches_in_epoch + 1, self._batches_in_step + 1
        self.faults.backward_calls = 0

    def after_quiet_batch(self, advanced: int) -> bool:
        """Returns whether that was all that there is to do."""
        step = self.journal.step
        if advanced != 1 or self.faults.containment.fault or not self.override.take_plain_step():
            return False
        self.journal.count_steps(1, OPTIMIZER, newton_type=False)
        self._batches_in_step = 0
        self.reporter.step(step, self.state, self.state.readings.latest, OPTIMIZER, self.host.log_interval)
        return True

    def _plan_quiet(self) -> None:
        """Up to the last step of this window, if nothing at all is under way."""
        step, state, self._quiet_until = self.journal.step, self.state, 0
        pending = (
            self.override.scale != 1
            or self.is_busy
            or self.switches.unsettled
            or state.steering.race
            or self.runtime.pool
            or self._must_find_squares
            or self.step_checks.is_searching
        )
        if self.journal.automatic and step > 2 * WINDOW and not (pending or self.host.may_hide_loss):
            last = step - 1 + reading_interval(step, False) - step % reading_interval(step, False)
            self._quiet_until = next((one for one in range(step, last) if floor_is_due(one)), last)

    def before_batch(self, batch: Any, index: int) -> None:
        if self.switches.release_if_overwritten():
            self.faults.step_aside(
                "a trial would not keep to your update rule: your code changes weights between epochs"
            )
        self.count_batch()
        if self.may_close_window:
            # Before the step, since hosts differ in when a scheduler has its turn after it.
            self._rate = max(self.runtime.optimizers.read_rates(), default=1.0)
        if not self.faults.barred:
            self._preview(batch, index)
        if self.is_busy:
            self.faults.containment.signals.intercept()
            self._prepare(batch, index)
        elif self._keeps_batches:
            self.runtime.keep_batch(batch, index, fitted=False)
        elif self.runtime.pool:
            self.runtime.drop_batches()
        if self.journal.monitors and not (self.state.findings.inspected or self.faults.barred):
            self._inspect(Kept(batch, index, 0))
        self.step_checks.before_batch()
        if self.step_checks.is_searching and self.runtime.replayable and not self.faults.barred:
            self.faults.optional("a search for a NaN gradient", partial(self.step_checks.search, Kept(batch, index, 0)))
        self.real_step.arm()

    @property
    def _wants_batches(self) -> bool:
        state = self.state
        under_way = state.schedule.trial or state.steering.is_switched or self.validation.control.stepping
        due = self._look_due or self._first_leader.is_due or self.switches.check_due or state.steering.jump
        return bool(
            under_way or due or (self._keeps_batches and not self.runtime.pool) or self.journal.mode == "always"
        )

    @property
    def _keeps_batches(self) -> bool:
        """The fit may stop at any step, and then the guard needs some to choose the weights."""
        return bool(self.state.steering.race or self.state.validation.best) and self.runtime.can_replay

    @property
    def _look_due(self) -> bool:
        return bool(self.state.findings.due or self._prober.probe_due or self._prober.survey_due)

    @property
    def _awaits_first_step(self) -> bool:
        """Only that shows whether several optimizers share one loss, or sets what the module's own hook provides."""
        return not self.journal.step and (len(self.runtime.optimizers.members) > 1 or self.host.prepares_batches)

    def _prepare(self, batch: Any, index: int) -> None:
        """Each stage does nothing unless it is due, and a fault in one leaves the others to go on."""
        runtime, contained = self.runtime, self.faults.contained
        insists = self.real_step.steers and not (self.state.steering.race and self.host.prepares_batches)
        if not self._follow_trainable(batch, index) or (self._awaits_first_step and not insists):
            return
        if self.state.schedule.due and not (self._look_due or self.state.steering.jump):
            contained(self._start_trial, replays=False)
        if runtime.can_replay and (self._wants_batches or self._keeps_batches):
            contained(partial(runtime.keep_batch, batch, index, bool(self.state.steering.intervention)), replays=False)
        if self._look_due and not self.override.pending:
            self._look()
        # A step is prepared once: at its last batch, or at its first where a manual module does the accumulating.
        if self.host.accumulates or self._prepared_step == self.journal.step:
            return
        self._prepared_step = self.journal.step
        if self.switches.check_due:
            self.real_step.vote_on_failure()
        if self.switches.check_due:
            contained(self.switches.check)
        if (handback := self.state.steering.handback) and not handback.rehearsed:
            contained(self.switches.rehearse)
        if self._first_leader.is_due and runtime.pool:
            contained(self._first_leader.prepare)
        if self.state.schedule.trial and runtime.can_compare:
            self._advance_trial()
        if self.validation.control.stepping:
            contained(self._step_control)
        self.real_step.prepare()

    def _look(self) -> None:
        """Survey the loss, diagnose the trouble and probe the curvature, once enough batches have gathered."""
        runtime, prober, findings, contained = self.runtime, self._prober, self.state.findings, self.faults.contained
        if self.journal.mode == "monitor" and runtime.can_replay and runtime.may_consume:
            runtime.replayable = False
            self.faults.containment.warn(_CONSUMES)
        if not runtime.can_replay:
            findings.due = None
            prober.put_off()
            return
        # The first probe of a monitored run does not wait.
        if not runtime.pool or not (runtime.pool.full or (prober.routine_due and not self.journal.counts.probes)):
            return
        if prober.probe_due or prober.survey_due:
            contained(self.real_step.follow_exemptions, second_order=True)
            contained(prober.survey)
        if prober.probe_due and (self.state.stalls.unprobed or self.journal.step >= FIRST_DIAGNOSIS):
            findings.ask("stalled" if self.state.stalls.unprobed else "routine", self.journal.step)
        self._diagnose()
        if prober.probe_due and runtime.can_replay and runtime.second_order:
            contained(lambda: self.reporter.curvature(prober.probe()), second_order=True)
        if prober.probe_due:
            prober.put_off()

    def _diagnose(self) -> None:
        if self.state.findings.due and self.runtime.optimizers.is_sharded:
            self._diagnoses.close(made=False)
        elif self.state.findings.due and self.runtime.can_replay and self.runtime.pool:
            layers = self.faults.optional(_DIAGNOSES, self._diagnoses.make)
            self._diagnoses.close(made=layers is not None)
            self.reporter.layers(self.journal.step, layers or [])
            self.reporter.causes(self.state)

    def _start_trial(self) -> None:
        runtime, schedule, race = self.runtime, self.state.schedule, self.state.steering.race
        schedule.due = False
        known = race.has_leader if race else runtime.state.problem or self.state.stalls.measured
        if known and self.journal.automatic and runtime.can_replay and runtime.state.prices.forward:
            schedule.trial = schedule.trial or self.controller.next_trial()

    def _advance_trial(self) -> None:
        trial, contained = self.state.schedule.trial, self.faults.contained
        assert trial is not None
        second_order = trial.wants_step and isinstance(self.controller.methods[trial.challenger.method], NewtonType)
        if not (trial.shadow.total or trial.raced or contained(self.real_step.admit_trial, second_order)):
            return
        won = contained(partial(self.controller.advance, trial, self.validation.rejects), second_order)
        if won and not self.real_step.finds_own_copy():
            if not (trial.raced or self.state.steering.intervention or self.state.stalls.reason):
                self.state.findings.ask("outrun", self.journal.step)
                self._diagnose()
            if not trial.raced:
                self.state.findings.on_switch()
            contained(partial(self.switches.adopt, trial))

    def _step_control(self) -> None:
        runtime, control = self.runtime, self.validation.control.stepping
        if control and runtime.can_compare and runtime.can_shadow:
            control.advance(runtime, self.controller.methods.optimizer, self.journal.step)
        else:
            self.validation.control.stop()

    def _follow_trainable(self, batch: Any, index: int) -> bool:
        runtime = self.runtime
        if runtime.optimizers.has_lazy_params:
            return False
        if (positions := runtime.trainable_positions) != runtime.state.positions:
            if self.switches.unsettled and runtime.can_replay and not runtime.pool:
                runtime.keep_batch(batch, index, fitted=False)
            self.switches.before_other_parameters(grows=not set(positions) <= set(runtime.state.positions))
            self.settle("the trainable parameters changed")
            runtime.follow(positions)
            if positions:
                self.switches.resume_handback()
        return bool(positions)

    def _preview(self, batch: Any, index: int) -> None:
        readings, step, runtime = self.state.readings, self.journal.step, self.runtime
        unseen = self.host.may_hide_loss and not readings.losses
        reads = unseen and (step + 1) % reading_interval(step, self.state.steering.is_switched) == 0
        checks = self._must_find_squares and not runtime.optimizers.has_lazy_params
        measures = (floor_is_due(step) or step == WINDOW) and not runtime.ranks.all(not readings.saw_constant)
        self._must_find_squares &= not checks
        if not (reads or checks or measures):
            return
        if runtime.may_consume:
            if reads:
                self.faults.containment.warn(_UNSEEN)
            return
        kept = Kept(batch, index, 0)
        if reads:
            self.faults.contained(partial(previews.read_loss, self.replay, kept, readings, step < WINDOW))
        if checks:
            self.faults.contained(partial(previews.require_squares, self.replay, kept, runtime.ranks))
        if measures:
            readings.saw_constant = False
            measure = partial(previews.measure_floor, self.replay, kept, runtime.ranks)
            if (floor := self.faults.optional("a measure of the constant in the loss", measure)) is not None:
                self.state.stalls.monitor.floor = floor

    def _inspect(self, kept: Kept) -> None:
        if self.runtime.can_replay and not (self.runtime.optimizers.has_lazy_params or self._awaits_first_step):
            self.state.findings.inspected = True
            self.faults.optional("an inspection of the first batch", partial(self._diagnoses.inspect, kept))

    def after_batch(self, advanced: int) -> None:
        """`advanced` is the change in `global_step`, which also counts a step that fp16 overflow has skipped."""
        state, step = self.state, self.journal.step
        if not (method := self.real_step.count(advanced)):
            return
        self.runtime.state.accumulation = self.host.accumulation or self._batches_in_step
        self._batches_in_step = 0
        self.reporter.step(step, state, state.readings.latest, method, self.host.log_interval)
        interval = reading_interval(step, self.state.steering.is_switched)
        if step // interval != self.journal.step // interval:
            self._close_window()
        elif step == 0 and self.runtime.ranks.count == 1:
            # Many loops end at the first NaN loss, long before a window does.
            state.readings.read()
            self.step_checks.on_gradient(state.readings.gradient_norm if state.readings.has_norm else 0.0, 0.0)
        self.real_step.review()
        if self.validation.due:
            self.faults.contained(self.switches.validate)
        if self.validation.control.stepping:
            self.faults.contained(self.switches.compare_with_control)
        self._plan_quiet()

    def _close_window(self) -> None:
        state, runtime, step = self.state, self.runtime, self.journal.step
        present, handback = state.steering.intervention, state.steering.handback
        # A search may want the first weights for as long as it lasts.
        left_behind = state.stalls.learnt > MUCH_LEARNT if present else step > _LATEST_RESTART
        if left_behind or handback:
            runtime.state.first = None
        window = state.readings.close_window(step, self._rate, runtime.ranks)
        self.step_checks.on_gradient(window.gradient_norm if state.readings.has_norm else 0.0, window.loss)
        self._read_clock()
        self.validation.on_window(window.learning_rate)
        raced, annealing = bool(state.steering.race) and not state.steering.is_users_own, runtime.state.annealing
        if annealing and raced:
            window = replace(window, learning_rate=annealing.unit * decay(step, state.end))
        elif annealing and state.steering.race:
            # A schedule need not declare its peak.
            annealing.unit = max(annealing.unit, window.learning_rate)
        if self.journal.monitors:
            state.stalls.on_window(window, step, present is not None)
            state.schedule.due |= self.journal.automatic and self.journal.work >= state.schedule.next_choice
            self._prober.on_window()
            if not raced and not self.faults.barred:
                self.faults.containment.feature("a check of the schedule", self._diagnoses.check_schedules)
                if step <= WINDOW and not runtime.optimizers.is_sharded:
                    self.faults.optional("a check of the weight decay", self._diagnoses.check_decay)
            self.guard.on_window(window, state.floor)
            if present or raced:
                self.real_step.vote_on_failure()
            elif not (handback and handback.ramping):
                state.findings.on_window(window, state.stalls.monitor, step)
            if state.steering.intervention:
                self.faults.contained(partial(self.switches.on_window, window))
            self.reporter.causes(state)

    def _read_clock(self) -> None:
        """The share of the steps that is done is taken to be that of the time limit, so the decay follows the clock."""
        budget, step = self.state.budget, self.journal.step
        spent = self.host.spent_share() if self.state.steering.race and step else None
        budget.deadline = step / share if spent and (share := self.runtime.ranks.mean_of(spent)[0]) else math.inf

    def conclude(self, why: str) -> None:
        self.settle(why)
        self.faults.containment.feature("its winner", note_winner, self.controller, self.real_step.latest)

    def settle(self, why: str) -> None:
        self.real_step.vote_on_failure()
        # A fault in the last check makes the guard fall back, and then the rest can be settled.
        for _ in range(2):
            if self.switches.unsettled or self.state.schedule.trial:
                self.faults.contained(partial(self.switches.settle, why))
        self.switches.release(why)
