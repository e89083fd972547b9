"""Holds an examination when the policy asks for one, and reports what it found."""

import math
from contextlib import suppress

from hybrid_opt.callback.examination import Examination
from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.state import State
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.causes import FAULTS, find_causes, has_diverged
from hybrid_opt.policy.constants import NOTHING_LEARNT
from hybrid_opt.policy.evidence import Evidence
from hybrid_opt.policy.inquiry import Trouble
from hybrid_opt.reporting.reporter import Reporter


class Examiner:
    """Training does not depend on it, so a failure only ends that examination."""

    def __init__(
        self, state: State, work: Work, guard: Guard, replay: Replay, reporter: Reporter, ranks: Ranks
    ) -> None:
        self._controller, self._engine, self._guard = state.controller, state.engine, guard
        self._work, self._replay, self._reporter, self._ranks = work, replay, reporter, ranks

    def examine_if_due(self) -> None:
        """Unless a probe is due, which brings its own. A replay that nobody asked for must use up no iterator."""
        if not self._controller.examination_due or self._controller.probe_due:
            return
        if self._ranks.all(not self._replay.may_consume):
            with suppress(Exception), self._ranks.together(), self._work.session() as session:
                self._examine(session)
        self._controller.inquiry.adjourn(self._controller.step)

    def examine(self, session: Session, trouble: Trouble) -> None:
        """In a session that is open anyway."""
        inquiry, step = self._controller.inquiry, self._controller.step
        inquiry.ask(trouble, step)
        if inquiry.due:
            with suppress(Exception), self._ranks.together():
                self._examine(session)
            inquiry.adjourn(step)

    def _examine(self, session: Session) -> None:
        controller, inquiry, monitor = self._controller, self._controller.inquiry, self._controller.monitor
        before, examination = session.seconds, Examination(session, self._replay.module, self._guard.optimizers)
        trouble = "slow" if inquiry.due == "routine" and monitor.sluggish else str(inquiry.due)
        history = Evidence(
            stalled=trouble == "stalled",
            opening=inquiry.opening,
            peak=inquiry.peak,
            floor=monitor.floor,
            rate=inquiry.rate,
            decayed=inquiry.rate < monitor.peak_learning_rate / 2,
        )
        first = self._engine.start.of(self._guard.free_positions, self._guard.optimizers).weights
        evidence = examination.evidence(history, first, trouble, monitored=controller.mode == "monitor")
        self._ranks.agree()
        recent = monitor.loss if monitor.buckets else evidence.now.loss
        levels = [level for level in (recent, inquiry.opening) if math.isfinite(level)]
        troubled = trouble in ("stalled", "outrun") or has_diverged(evidence)
        causes = [cause for cause in find_causes(evidence) if trouble != "routine" or cause.name in FAULTS]
        inquiry.on_causes(causes, controller.step, min(levels, default=math.inf), troubled)
        inquiry.learnt = evidence.learnt > NOTHING_LEARNT
        # On a floor, this draws on the same allowance as a stint that finds nothing.
        controller.blind_work += self._work.in_adam_steps(session.seconds - before)
        self._reporter.layers(controller.step, evidence.now.layers)
        self._reporter.causes(controller)
