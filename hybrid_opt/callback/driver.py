"""Wires the policy, the guard and the engine together during one fit, and contains whatever goes wrong."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch.optim import Optimizer

from hybrid_opt.callback import faults
from hybrid_opt.callback.batches import Kept, sample_count
from hybrid_opt.callback.engine import Probed
from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.prices import Prices
from hybrid_opt.callback.rehearsal import safe_scale
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.scouting import Scouting
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.stand_in import StandIn
from hybrid_opt.callback.state import State
from hybrid_opt.callback.support import all_params, has_lazy_params, trainable_positions
from hybrid_opt.callback.swap import Swap
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.residual.squares import Squares
from hybrid_opt.errors import NoSquaresError
from hybrid_opt.policy.constants import LATEST_REWIND, WINDOW
from hybrid_opt.policy.journal import Verdict
from hybrid_opt.remedies.protocol import Proposal, Standing
from hybrid_opt.reporting.reporter import Reporter


class Driver:
    def __init__(self, state: State, replay: Replay, optimizer: Optimizer, reporter: Reporter, ranks: Ranks) -> None:
        self.controller, self.engine, self.readings = state.controller, state.engine, state.readings
        self.replay, self.optimizer, self.reporter, self.ranks = replay, optimizer, reporter, ranks
        self._stand_in = StandIn(self.engine.rotated, optimizer, self.engine.generator)
        self.guard, self.swap = Guard(state.guard, replay.module, optimizer, ranks), Swap(optimizer, self._stand_in)
        self._work = Work(self.engine, self.guard, replay, optimizer, ranks)
        self._scouting = Scouting(self.controller, self.engine, self._work, state.guard, ranks)
        self._backward_calls, self._warned = 0, False
        self._must_find_squares = self.engine.choice.needs_squares and self.controller.mode != "off"
        # The remedy behind the latest step that was not the optimizer's own.
        self._author = self.controller.phase.remedy if self.controller.phase else ""
        if self.controller.mode == "auto" and self.controller.step == 0 and not has_lazy_params(optimizer):
            everything = all_params(optimizer)
            if positions := [i for i, param in enumerate(everything) if param.requires_grad]:
                whole = len(positions) == len(list(replay.module.parameters()))
                self.engine.keep_start([everything[i] for i in positions], positions, whole)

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
        # Under manual optimization, a plain backward() shows the loss to no hook.
        closing = controller.step % WINDOW == WINDOW - 1
        if closing and not self.readings.losses and not self.replay.module.automatic_optimization:
            self._contained(lambda: self._read_loss(batch, index))
        if self._must_find_squares and not has_lazy_params(self.optimizer):
            self._contained(lambda: self._find_squares(batch, index))
        if controller.stint and trainable_positions(self.optimizer) != self.guard.state.positions:
            self._apply(controller.abandon("the trainable parameters changed"))
        if controller.scout_due and self.replay.may_consume:
            self._scouting.dismiss(for_good=True)
            controller.scout_due = False
        if controller.replaying:
            self._contained(lambda: self._act(batch, index))
        elif self.guard.pool or self.engine.remedies:
            self.guard.drop_batches()
            self.engine.rest()
        if controller.stalled_unprobed:
            self._stand_in_unprobed(batch)
        self.swap.scale = controller.adam_scale
        self.swap.multiple = controller.stint.rate if controller.stint else None

    def after_backward(self) -> None:
        self._backward_calls += 1
        controller = self.controller
        if self._backward_calls > 1 and not (self.replay.loss_fn or controller.disabled or controller.mode == "off"):
            self.swap.pending = None
            self._fall_back(faults.SEVERAL_BACKWARD_CALLS, permanent=True)
        if self.swap.pending:
            self.swap.note_gradients(self.swap.pending[0])

    def after_batch(self, advanced: int, log_interval: int) -> None:
        """`advanced` is the change in `global_step`, which also counts a step that fp16 overflow has skipped."""
        controller = self.controller
        taken, replaced = self.swap.collect()
        steps, stint = max(advanced, taken), controller.stint
        step, remedy = controller.step, (stint.terms.remedy if stint else self._author) if replaced else None
        if (brake := self._work.brake) and not controller.phase:
            brake.stepped(steps, stint.terms if stint else None)
        if not steps:
            return
        self.swap.pending = None
        controller.on_steps(steps, remedy)
        if self.swap.masked and not controller.disabled:
            self._fall_back(faults.MASKED_GRADIENTS, permanent=True)
        self.reporter.step(step, controller, self.readings.latest, remedy, log_interval)
        if step // WINDOW != controller.step // WINDOW:
            self._close_window()

    def _close_window(self) -> None:
        controller, stint = self.controller, self.controller.stint
        if controller.handback or (stint and stint.escaped) or controller.step > LATEST_REWIND:
            self.engine.start.state.weights = None
        window = self.readings.close_window(self.optimizer, self.ranks)
        if stint and not self.ranks.all(self.swap.failure is None):
            # The ranks' weights may differ by now.
            failure, self.swap.failure = self.swap.failure, None
            self._apply("restore")
            cause = f"The {stint.terms.remedy} steps failed with {failure or 'an error on another rank'!r}."
            controller.on_stint_fault(reason := f"{cause} Training goes on without them.")
            self._warn(reason)
        verdict = controller.on_window(window)
        if stint or controller.stint:
            self._apply(verdict)
            if verdict == "restore" or not controller.stint:
                self._stand_in.forget()
        for kind, ratio, work in self._work.correct():
            controller.on_brake(kind, ratio, work)

    def settle(self, why: str) -> None:
        """End the guard, on weights that are known to be good."""
        self._release_if_overwritten()
        if self.controller.guarding and self.guard.pool and not self.controller.stint:
            self._contained(lambda: self._check(why))
        if self.controller.guarding:
            self._apply(self.controller.abandon(why))

    def _release_if_overwritten(self) -> None:
        if self.guard.was_overwritten():
            self.controller.release("another callback has replaced the weights")
            self._apply("wait")

    def _read_loss(self, batch: Any, index: int) -> None:
        with self.replay.session([]) as evaluate:
            if (loss := evaluate(Kept(batch, index, 0))) is not None:
                self.readings.add_loss(loss.detach())

    def _find_squares(self, batch: Any, index: int) -> None:
        """A loss that does not suit the subspace is refused at the first batch, and not hours later at a stall."""
        self._must_find_squares = False
        with self.replay.session([]) as evaluate:
            loss = evaluate(Kept(batch, index, 0))
            if not self.ranks.all(loss is None or bool(Squares(loss))):
                raise NoSquaresError

    def _act(self, batch: Any, index: int) -> None:
        controller, guard = self.controller, self.guard
        # The first probe of a monitored run does not wait for batches to gather.
        judging = controller.mode == "auto" or (controller.mode == "monitor" and controller.counts.probes > 0)
        rolling = not (controller.phase or controller.scout.out)
        pool = guard.keep_batch(batch, index, self.engine.draw_seed(), judging, rolling)
        if self.swap.pending or not pool.ready or has_lazy_params(self.optimizer):
            return
        if (positions := trainable_positions(self.optimizer)) != guard.state.positions:
            if controller.guarding:
                self._check("the trainable parameters changed")
            guard.state.positions = positions
            self.engine.rest()
            self.engine.prices = Prices(corrections=self.engine.prices.corrections)
            self._scouting.dismiss(for_good=False)
        if controller.check_due:
            self._check()
        if (handback := controller.handback) and not handback.vetted:
            with self._work.session() as session:
                handback.limit(safe_scale(session, self.optimizer, self.engine.problem.exact, handback.scale))
        if positions and (controller.probe_due or controller.stepping):
            with self._work.session() as session:
                self._probe_and_step(session)
        elif positions and controller.scout_due and (jump := self._scouting.take_turn()):
            self._submit(str(controller.scout.remedy), jump)
        if (controller.phase and not controller.phase.steps) or (controller.stint and not guard.state.snapshot):
            self._apply("keep")

    def _standing(self) -> Standing | None:
        if self.controller.mode != "auto" or not self.engine.choice.automatic:
            return None
        prices = self.engine.prices
        offer = self._stand_in.offer(
            prices.adam_step(self._work.accumulation), self.controller.monitor.peak_learning_rate
        )
        return offer and replace(offer, step=offer.step * prices.corrections.get(offer.remedy, 1.0))

    def _stand_in_unprobed(self, batch: Any) -> None:
        if self.controller.guarding:
            self._apply(self.controller.abandon("the loss cannot be replayed"))
        self.guard.state.positions = trainable_positions(self.optimizer)
        if self.engine.prices.forward is None and self.guard.params:
            self.engine.prices.estimate(self.guard.params, round(self.ranks.mean_of(sample_count(batch))[0]))
        self.controller.on_unprobed_stall(self._standing())
        self._apply("keep")

    def _probe(self, session: Session) -> Probed | None:
        """None if a first look shows that the stall was only noise."""
        controller, engine, standing = self.controller, self.engine, self._standing()
        exact = self._is_exact(session)
        glance = None if exact else session.glance()
        controller.on_glance(glance and glance.blind_loss, standing)
        if not (controller.probe_due or controller.stepping):
            return None
        brief = bool(glance and controller.stall and controller.stint_suits(glance.loss))
        engine.begin(session, exact, choosing=controller.mode == "auto" and not brief)
        probed = engine.probe(session, glance, brief)
        work = self._work.in_adam_steps(self._work.seconds + session.seconds)
        controller.on_probe(probed.finding, work, engine.offers(self._work.step_seconds), standing)
        self.reporter.curvature(probed.curvature)
        return probed

    def _is_exact(self, session: Session) -> bool:
        exact = self.engine.is_exact(session, self.guard.state.epoch_length == 1, self.controller.wants_layers)
        if not exact:
            self.controller.on_noise()
        return exact

    def _probe_and_step(self, session: Session) -> None:
        controller, engine, probed = self.controller, self.engine, None
        if controller.probe_due:
            probed = self._probe(session)
        # In "always" mode the first step has one batch, which cannot show whether batches differ.
        elif not engine.remedies or (controller.counts.probes == 1 and not controller.phase):
            engine.begin(session, self._is_exact(session), choosing=controller.mode == "auto")
        if not controller.stepping:
            return
        name = controller.phase.remedy if controller.phase else engine.default_remedy
        restart = probed and engine.restart(session, self.guard.state.positions)
        if restart and controller.on_rewind(*restart[1:]):
            self._submit(name, engine.step_from(session, restart[0], name))
            controller.on_proposal(moved=True)
        else:
            self._submit(name, engine.step(session, name, probed))

    def _submit(self, name: str, proposal: Proposal) -> None:
        self.ranks.agree()
        self.swap.pending, self._author = (self.guard.params, proposal.point), name
        self.controller.on_proposal(proposal.norm > 0, proposal.exhausted)
        self.reporter.proposal(proposal)

    def _check(self, ending: str | None = None) -> None:
        with self._work.session() as session:
            comparison = self.guard.check(session, self.engine.problem.exact)
        self.ranks.agree()
        self._apply(self.controller.on_check(comparison, ending))

    def _apply(self, verdict: Verdict) -> None:
        self.guard.apply(verdict, self.controller.guarding)
        if verdict == "restore":
            self.engine.retreat(self._author)

    def _contained(self, action: Callable[[], None]) -> None:
        """The user's own errors and Ctrl-C propagate. After anything else, every rank goes on with Adam."""
        try:
            with self.ranks.together():
                action()
        except Exception as error:
            self.swap.pending = None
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

    def _warn(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(f"HybridOptimization: {reason}", RuntimeWarning, stacklevel=2)
