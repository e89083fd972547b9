"""Wires the policy, the guard and the engine together during one fit, and contains whatever goes wrong."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from hybrid_opt.callback import audit, faults, previews
from hybrid_opt.callback.batches import Kept
from hybrid_opt.callback.examiner import Examiner
from hybrid_opt.callback.exemptions import note_objections
from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.optimizers import Optimizers, keeps_weights
from hybrid_opt.callback.readings import floor_is_due, reading_interval
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.scouting import Scouting
from hybrid_opt.callback.snapshot import Snapshot
from hybrid_opt.callback.stand_in import StandIn
from hybrid_opt.callback.state import State
from hybrid_opt.callback.stepping import Stepping
from hybrid_opt.callback.support import SEVERAL_LOSSES, hookless, refusal
from hybrid_opt.callback.swap import Outcome, Swap
from hybrid_opt.callback.validation import Validation
from hybrid_opt.callback.vetting import ValidationError, Vetting
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.constants import LATEST_REWIND, WINDOW
from hybrid_opt.reporting.reporter import Reporter


class Driver:
    """For one set of optimizers. With an `obstacle`, it only watches."""

    def __init__(
        self,
        state: State,
        replay: Replay,
        optimizers: Optimizers,
        validation: Validation,
        reporter: Reporter,
        ranks: Ranks,
        obstacle: str | None,
    ) -> None:
        controller, engine = self.controller, self.engine = state.controller, state.engine
        self.readings, self.replay, self.optimizers = state.readings, replay, optimizers
        self.reporter, self.ranks = reporter, ranks
        self._stand_in = StandIn(engine.rotated, optimizers, engine.generator, state.guard.objections)
        guard = self.guard = Guard(state.guard, replay.module, optimizers, ranks)
        swap = self.swap = Swap(optimizers, self._stand_in, ranks, state.guard.observed)
        work = self._work = Work(state, guard, replay, optimizers, ranks)
        self._scouting = Scouting(state, work, guard, ranks)
        self.vetting = Vetting(validation, controller, guard, work, ranks, self._after_overfitting)
        examiner = Examiner(state, work, guard, replay, reporter, ranks)
        parts = (guard, swap, self._stand_in, self._scouting, examiner, work, replay, reporter, ranks, self.settle)
        self._stepping = Stepping(controller, engine, *parts, controller.phase.remedy if controller.phase else "")
        self._apply = self._stepping.apply
        self._backward_calls, self._warned = 0, set[str]()
        self._must_find_squares = engine.choice.needs_squares and controller.mode != "off"
        guard.resume()
        self._take_charge(obstacle)

    def _take_charge(self, obstacle: str | None) -> None:
        controller, optimizers = self.controller, self.optimizers
        # A resumed run may have been given the loss_fn that a fallback asked for.
        controller.disabled = controller.barred = False
        unhooked = None if obstacle else hookless(optimizers)
        if not (obstacle or unhooked):
            self.swap.attach()
        if cause := obstacle or (self._steers and unhooked):
            self._bar(cause)
        elif controller.mode in ("auto", "monitor") and controller.step == 0 and not optimizers.has_lazy_params:
            positions = [i for i, param in enumerate(optimizers.params) if param.requires_grad]
            whole = len(positions) == len(list(self.replay.module.parameters()))
            if positions:
                self.engine.keep_start(optimizers.at(positions), positions, whole)

    @property
    def _steers(self) -> bool:
        return self.controller.mode in ("auto", "always")

    def start_epoch(self, length: float, accumulation: int, max_steps: float, epochs_left: float) -> None:
        self._work.accumulation = accumulation
        self.guard.start_epoch(length)
        steps_an_epoch = self.guard.state.epoch_length / accumulation
        steps_left = epochs_left * (math.ceil(steps_an_epoch) if steps_an_epoch < math.inf else math.inf)
        self.controller.budget.planned = min(max_steps, self.controller.step + steps_left)

    def before_batch(self, batch: Any, index: int) -> None:
        controller = self.controller
        if brake := self._work.brake:
            brake.start()
        self._release_if_overwritten()
        self.guard.count_batch()
        self._backward_calls = 0
        if not controller.barred:
            self._look_ahead(batch, index)
        if controller.stint and self.optimizers.trainable_positions != self.guard.state.positions:
            self.settle("the trainable parameters changed")
        self._scouting.stay_away_from_iterators(self.replay)
        # Only a first batch shows whether several optimizers share one loss.
        if controller.replaying and (controller.step or self._steers or len(self.optimizers.members) == 1):
            self._contained(partial(self._stepping.act, batch, index))
        elif self.guard.pool or self.engine.remedies:
            self.guard.drop_batches()
            self.engine.rest()
        if controller.stalled_unprobed and not controller.barred:
            self._stepping.stand_in_unprobed(batch)
        if self.swap.pending or (controller.stint and controller.stint.latest is None):
            self._mind_own_copies()
        self._review()
        stint = controller.stint
        self.swap.arm(
            controller.adam_scale, stint.rate if stint else None, bool(stint and stint.start == controller.step)
        )

    def _look_ahead(self, batch: Any, index: int) -> None:
        controller, readings, step = self.controller, self.readings, self.controller.step
        unseen = not (readings.losses or self.replay.module.automatic_optimization)
        if unseen and (step + 1) % reading_interval(step, controller.guarding) == 0:
            self._contained(partial(previews.read_loss, self.replay, Kept(batch, index, 0), readings, step < WINDOW))
        if self._must_find_squares and not self.optimizers.has_lazy_params:
            self._must_find_squares = False
            self._contained(partial(previews.require_squares, self.replay, Kept(batch, index, 0), self.ranks))
        if (floor_is_due(step) or step == WINDOW) and not self.ranks.all(not readings.saw_constant):
            readings.saw_constant = False
            if (floor := previews.measure_floor(self.replay, Kept(batch, index, 0), self.ranks)) is not None:
                controller.monitor.floor = floor

    def _mind_own_copies(self) -> None:
        """Before the first steps of a remedy. A copy of the weights may not exist before the optimizer's first."""
        phase, counts = self.controller.phase, self.controller.counts
        if not self.controller.stint and (phase.steps if phase else counts.sigmasvd_steps) > 1:
            return
        if keeper := next(filter(keeps_weights, self.optimizers.members), None):
            self._bar(faults.OWN_COPY.format(type(keeper).__name__))

    def after_backward(self) -> None:
        self._backward_calls += 1
        controller = self.controller
        if self._backward_calls < 2 or self.replay.loss_fn or controller.barred or controller.mode == "off":
            return
        if len(self.optimizers.members) > 1:
            if self._steers and controller.step == 0:
                raise refusal(f"{SEVERAL_LOSSES}. Call backward once, on their sum, or pass that as loss_fn")
            self._bar(SEVERAL_LOSSES)
        elif not controller.disabled:
            self.swap.cancel()
            self._fall_back(faults.SEVERAL_BACKWARD_CALLS, permanent=True)

    def after_batch(self, advanced: int, log_interval: int) -> None:
        """`advanced` is the change in `global_step`, which also counts a step that fp16 overflow has skipped."""
        controller, outcome = self.controller, self.swap.collect()
        steps = max(math.ceil(advanced / max(len(self.optimizers.members), 1)), outcome.rounds)
        step, stint = controller.step, controller.stint
        remedy = (stint.terms.remedy if stint else self._stepping.author) if outcome.replaced else None
        if (brake := self._work.brake) and not controller.phase:
            brake.stepped(steps, stint.terms if stint else None)
        if not steps:
            return
        controller.on_steps(steps, remedy)
        if self.swap.pending or outcome.replaced or outcome.objections or outcome.uneven:
            self.swap.cancel()
            self._heed(outcome)
        self.reporter.step(step, controller, self.readings.latest, remedy, log_interval)
        interval = reading_interval(step, controller.guarding)
        if step // interval != controller.step // interval:
            self._close_window()
        self._review()

    def _heed(self, outcome: Outcome) -> None:
        self.guard.state.observed = self.swap.observed
        if outcome.objections:
            note_objections(self.guard, outcome.objections)
            if self.controller.phase and self.controller.phase.steps and not outcome.replaced:
                # Where gradients were zero, earlier steps may have moved what the user holds still.
                self._apply("restore")
            if self.controller.stint and audit.MASKED_STEP in outcome.objections.values():
                self._bar(audit.MASKED_STEP.replace("their entries", "the weights"))
        if outcome.uneven and not self.controller.barred and not self.replay.scales_loss:
            self._bar("the optimizers do not all step on the same batches")

    def _close_window(self) -> None:
        controller, stint = self.controller, self.controller.stint
        if controller.handback or (stint and stint.escaped) or controller.step > LATEST_REWIND:
            self.engine.start.state.weights = None
        window = self.readings.close_window(controller.step, self.optimizers, self.ranks)
        if stint and not self.ranks.all(self.swap.failure is None):
            # The ranks' weights may differ by now.
            failure, self.swap.failure = self.swap.failure, None
            self._apply("restore")
            cause = f"The {stint.terms.remedy} steps failed with {failure or 'an error on another rank'!r}."
            controller.on_stint_fault(reason := f"{cause} Training goes on without them.")
            self._warn(reason, topic="stint")
        verdict = controller.on_window(window)
        self.reporter.causes(controller)
        if stint or controller.stint:
            self._apply(verdict)
            if verdict == "restore" or not controller.stint:
                self._stand_in.forget()
        for kind, ratio, work in self._work.correct():
            controller.on_brake(kind, ratio, work)

    @property
    def unsettled(self) -> bool:
        return self.controller.guarding or self.guard.state.reserve is not None

    def settle(self, why: str) -> None:
        """End the guard, on weights that are known to be good."""
        controller = self.controller
        self.guard.resume()
        self._release_if_overwritten()
        if self.vetting.has_passed:
            controller.release(why)
            self._apply("wait")
            self.vetting.end_watch()
        else:
            if controller.guarding and self.guard.pool and not controller.stint:
                self._contained(partial(self._stepping.check, why))
            if controller.guarding:
                self._apply(controller.abandon(why))
            self._vetted(partial(self.vetting.check, last=True))
            self._apply(controller.abandon(why))
        self._vetted(self.vetting.finish)
        self.swap.cancel()
        self.vetting.drop()

    @contextmanager
    def validating(self) -> Iterator[None]:
        good = self._vetted(self.vetting.for_validation)
        with self._showing(good):
            yield

    @contextmanager
    def saving(self) -> Iterator[None]:
        with self._showing(self.vetting.for_checkpoint()):
            yield

    @contextmanager
    def _showing(self, good: Snapshot | None) -> Iterator[None]:
        if good is None or self.guard.state.live:
            yield
            return
        self.guard.show(good)
        try:
            yield
        finally:
            self.guard.resume()

    def _review(self) -> None:
        controller = self.controller
        if controller.holdout.watch or (controller.acting and self.vetting.active):
            self._vetted(self.vetting.review)

    def _vetted(self, action: Callable[[], Snapshot | None]) -> Snapshot | None:
        found = None
        try:
            found = action()
        except ValidationError as error:
            good = self.guard.state.validated
            self.vetting.drop()
            self.vetting.active = False
            self._bar(f"its steps could not be validated ({error}); pass guard=None to take them unchecked")
            if good:
                self.guard.restore(good)
        if self._work.seconds:
            self.controller.on_work(self._work.take())
        return found

    def _after_overfitting(self) -> None:
        self.swap.cancel()
        self._stand_in.forget()
        self._scouting.dismiss(for_good=False)
        self._apply("keep")

    def _release_if_overwritten(self) -> None:
        if self.guard.was_overwritten():
            self.controller.release("another callback has replaced the weights")
            self._apply("wait")
            self.vetting.drop()

    def _contained(self, action: Callable[[], None]) -> None:
        """The user's own errors and Ctrl-C propagate. After anything else, every rank goes on with Adam."""
        try:
            with self.ranks.together():
                action()
        except Exception as error:
            self.swap.cancel()
            self._recover(faults.assess(error, self.ranks))
        self.controller.on_work(self._work.take())

    def _recover(self, fault: faults.Fault) -> None:
        if not fault.skipped:
            self.guard.drop_batches(fault.crowded)
            self._fall_back(fault.cause, fault.permanent)
        elif self.controller.check_due:
            # The reference batches may be the skipped ones.
            self.guard.drop_batches()

    def _fall_back(self, cause: str, permanent: bool) -> None:
        outlook = "for the rest of this fit" if permanent else "for now, and SigmaSVD will be tried again later"
        reason = f"SigmaSVD could not step: {cause}. Training goes on without it {outlook}."
        self._apply(self.controller.on_fault(reason, permanent))
        self._warn(reason)

    def _bar(self, cause: str) -> None:
        self.swap.cancel()
        self.swap.arm(1.0, None)
        reason = f"Only the loss and the gradient norms are watched, because {cause}."
        self._apply(self.controller.bar(reason))
        if self._steers:
            self._warn(reason)

    def _warn(self, reason: str, topic: str = "replay") -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"HybridOptimization: {reason}", RuntimeWarning, stacklevel=2)
