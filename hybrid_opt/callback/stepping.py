"""The work before a batch that needs replays: probes, remedies' steps, checks and rehearsals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hybrid_opt.callback import audit
from hybrid_opt.callback.batches import sample_count
from hybrid_opt.callback.engine import Engine, Probed
from hybrid_opt.callback.examiner import Examiner
from hybrid_opt.callback.exemptions import note_objections, update_exemptions
from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.prices import Prices
from hybrid_opt.callback.rehearsal import safe_scale
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.scouting import Scouting
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.stand_in import StandIn
from hybrid_opt.callback.swap import Swap
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.constants import FIRST_EXAMINATION
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.journal import Verdict
from hybrid_opt.remedies.protocol import Proposal, Standing
from hybrid_opt.reporting.reporter import Reporter


@dataclass
class Stepping:
    """`settle` ends the guard, for the given reason. `author` is the remedy behind the latest proposal."""

    controller: Controller
    engine: Engine
    guard: Guard
    swap: Swap
    stand_in: StandIn
    scouting: Scouting
    examiner: Examiner
    work: Work
    replay: Replay
    reporter: Reporter
    ranks: Ranks
    settle: Callable[[str], None]
    author: str

    def act(self, batch: Any, index: int) -> None:
        controller, guard = self.controller, self.guard
        # The first probe of a monitored run does not wait for batches to gather.
        judging = controller.mode == "auto" or (controller.mode == "monitor" and controller.counts.probes > 0)
        rolling = not (controller.phase or controller.scout.out)
        pool = guard.keep_batch(batch, index, self.engine.draw_seed(), judging, rolling)
        if self.swap.pending or not pool.ready or guard.optimizers.has_lazy_params or not self._find_trainable():
            return
        if controller.check_due:
            self.check()
        if (handback := controller.handback) and not handback.vetted:
            with self.work.session() as session:
                handback.limit(safe_scale(session, guard.optimizers, self.engine.problem.exact, handback.scale))
        self.examiner.examine_if_due()
        if controller.probe_due or controller.stepping:
            self._follow_exemptions()
            with self.work.session() as session:
                self._probe_and_step(session)
        elif controller.scout_due and (jump := self.scouting.take_turn()):
            with self.work.session() as session:
                self.examiner.examine(session, "outrun")
                if not self._finds_inner_hooks(session):
                    self._submit(str(controller.scout.remedy), jump)
        if (controller.phase and not controller.phase.steps) or (controller.stint and not guard.state.snapshot):
            self.apply("keep")

    def stand_in_unprobed(self, batch: Any) -> None:
        if self.controller.guarding:
            self.apply(self.controller.abandon("the loss cannot be replayed"))
            self.settle("the loss cannot be replayed")
        self._find_trainable()
        if self.engine.prices.forward is None and self.guard.params:
            self.engine.prices.estimate(self.guard.params, round(self.ranks.mean_of(sample_count(batch))[0]))
        self.controller.on_unprobed_stall(self._standing())
        self.apply("keep")

    def check(self, ending: str | None = None) -> None:
        with self.work.session() as session:
            comparison = self.guard.check(session, self.engine.problem.exact)
        self.ranks.agree()
        self.apply(self.controller.on_check(comparison, ending))

    def apply(self, verdict: Verdict) -> None:
        self.guard.apply(verdict, self.controller.guarding)
        if verdict == "restore":
            self.engine.retreat(self.author)

    def _find_trainable(self) -> bool:
        state = self.guard.state
        if (positions := self.guard.optimizers.trainable_positions) != state.positions:
            self.settle("the trainable parameters changed")
            state.positions, state.exempt = positions, []
            self.engine.prices = Prices(corrections=self.engine.prices.corrections)
            self._start_afresh()
        if positions and self.controller.scout_due and not self.controller.scout.out:
            self._follow_exemptions()
        return bool(positions)

    def _follow_exemptions(self) -> None:
        if self.controller.mode != "monitor" and update_exemptions(self.guard, self.replay.module, self.controller):
            self._start_afresh()

    def _start_afresh(self) -> None:
        self.engine.rest()
        self.scouting.dismiss(for_good=False)

    def _standing(self) -> Standing | None:
        masked = audit.MASKED_STEP in self.guard.state.objections.values()
        if self.controller.mode != "auto" or not self.engine.choice.automatic or masked:
            return None
        prices = self.engine.prices
        offer = self.stand_in.offer(
            prices.adam_step(self.work.accumulation), self.controller.monitor.peak_learning_rate
        )
        return offer and replace(offer, step=offer.step * prices.corrections.get(offer.remedy, 1.0))

    def _probe(self, session: Session) -> Probed | None:
        """None if a first look shows that the stall was only noise."""
        controller, engine, standing = self.controller, self.engine, self._standing()
        exact = self._is_exact(session)
        glance = None if exact else session.glance()
        controller.on_glance(glance and glance.blind_loss, standing)
        if not (controller.probe_due or controller.stepping):
            return None
        glanced = session.seconds
        if controller.stall or controller.inquiry.due or controller.step >= FIRST_EXAMINATION:
            self.examiner.examine(session, "stalled" if controller.stall else "routine")
        # The examination is not the probe's work, and must not lengthen its back-off.
        examining = session.seconds - glanced
        brief = bool(glance and controller.stall and controller.stint_suits(glance.loss))
        engine.begin(session, exact, choosing=controller.mode == "auto" and not brief)
        probed = engine.probe(session, glance, brief)
        work = self.work.in_adam_steps(session.seconds - examining)
        controller.on_probe(probed.finding, work, engine.offers(self.work.step_seconds), standing)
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
        if not controller.stepping or self._finds_inner_hooks(session):
            return
        if controller.phase and controller.phase.remedy not in engine.remedies:
            controller.phase.hand_to(engine.default_remedy)
        name = controller.phase.remedy if controller.phase else engine.default_remedy
        # A first step that was not taken has left the restart still to do.
        opening = probed or (controller.phase and controller.phase.rescue and not controller.phase.steps)
        restart = opening and engine.restart(session, engine.start.of(self.guard.free_positions, self.guard.optimizers))
        if restart and controller.on_rewind(*restart[1:]):
            self._submit(name, engine.step_from(session, restart[0], name))
            controller.on_proposal(moved=True)
        else:
            self._submit(name, engine.step(session, name, probed))

    def _finds_inner_hooks(self, session: Session) -> bool:
        """Looked for once, before a phase's first step. If there are any, the step waits for the next batch."""
        phase = self.controller.phase
        if phase.steps if phase else self.controller.counts.sigmasvd_steps:
            return False
        found = zip(self.guard.free_params, session.hooked(self.replay.module), strict=True)
        objections = {param: audit.ALTERED for param, hooked in found if hooked}
        note_objections(self.guard, objections)
        return bool(objections)

    def _submit(self, name: str, proposal: Proposal) -> None:
        self.ranks.agree()
        # On a full batch, decay that matters is a term of the objective, and any other would only spoil its digits.
        decays = not self.engine.problem.exact
        self.swap.propose(self.guard.free_params, proposal.point, bool(self.guard.state.exempt), decays)
        self.author = name
        self.controller.on_proposal(proposal.norm > 0, proposal.exhausted)
        self.reporter.proposal(proposal)
