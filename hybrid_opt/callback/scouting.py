"""The scout's turn before a batch: hiring it, one step on its copy, or a look at who is ahead."""

from hybrid_opt.callback.engine import Engine
from hybrid_opt.callback.guard import GuardState
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.controller import Controller
from hybrid_opt.remedies.protocol import Proposal, Terms


class Scouting:
    def __init__(self, controller: Controller, engine: Engine, work: Work, guard: GuardState, ranks: Ranks) -> None:
        self._guard = guard
        self._controller, self._engine, self._work, self._ranks = controller, engine, work, ranks

    def take_turn(self) -> Proposal | None:
        """The step to the scout's weights, if a phase starts there. Nobody asked, so a failure only ends scouting."""
        controller, scout, seconds, proposal = self._controller, self._controller.scout, self._work.seconds, None
        try:
            with self._ranks.together(), self._work.session() as session:
                proposal = self._turn(session)
        except Exception:
            proposal = None
            self.dismiss(for_good=True)
        scout.work += self._work.in_adam_steps(self._work.seconds - seconds)
        controller.scout_due &= scout.is_due(controller.step, controller.budget.planned)
        return proposal

    def dismiss(self, for_good: bool) -> None:
        self._engine.dismiss_scout()
        self._controller.scout.recall()
        self._controller.scout.retired |= for_good

    def _turn(self, session: Session) -> Proposal | None:
        controller, engine, scout = self._controller, self._engine, self._controller.scout
        step_seconds = self._work.step_seconds
        if engine.copy is None or scout.remedy is None:
            remedy = engine.hire_scout(session, self._guard.epoch_length == 1)
            seconds = (engine.copy and engine.copy.problem.pass_seconds) or 1.0
            terms = remedy.terms.per(step_seconds / seconds) if remedy else Terms()
            scout.hire(remedy.name if remedy else None, terms, step_seconds)
            return None
        if scout.forked is None:
            engine.copy.weights = None
        if scout.should_step(controller.step, controller.budget.planned):
            if scout.rewinds and engine.start.positions == self._guard.positions:
                engine.copy.weights = engine.start.state.weights
            scout.rewinds = False
            engine.scout_step(session)
        elif engine.copy.weights is not None:
            problem = engine.copy.problem
            lead = session.compare(engine.copy.weights, is_older=False, exact=problem.exact)
            self._ranks.agree()
            if controller.on_lead(lead, problem.exact, engine.offers(step_seconds, problem)):
                return engine.follow_scout(session)
        return None
