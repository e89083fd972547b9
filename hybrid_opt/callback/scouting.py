"""The scout's turn before a batch: hiring it, one step on its copy, or a look at who is ahead."""

from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.state import State
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.remedies.protocol import Proposal, Terms


class Scouting:
    def __init__(self, state: State, work: Work, guard: Guard, ranks: Ranks) -> None:
        self._controller, self._engine = state.controller, state.engine
        self._work, self._guard, self._ranks = work, guard, ranks

    def stay_away_from_iterators(self, replay: Replay) -> None:
        """A replay would use up their items, and nobody asked for one."""
        if (
            self._controller.scout_due
            and not self._controller.scout.out
            and not self._ranks.all(not replay.may_consume)
        ):
            self.dismiss(for_good=True)
            self._controller.scout_due = False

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
            remedy = engine.hire_scout(session, self._guard.state.epoch_length == 1)
            seconds = (engine.copy and engine.copy.problem.pass_seconds) or 1.0
            terms = remedy.terms.per(step_seconds / seconds) if remedy else Terms()
            scout.hire(remedy.name if remedy else None, terms, step_seconds)
            return None
        if scout.forked is None:
            engine.copy.weights = None
        if scout.should_step(controller.step, controller.budget.planned):
            if scout.rewinds:
                engine.copy.weights = engine.start.of(self._guard.free_positions, self._guard.optimizers).weights
            scout.rewinds = False
            engine.scout_step(session)
        elif engine.copy.weights is not None:
            problem = engine.copy.problem
            lead = session.compare(engine.copy.weights, is_older=False, exact=problem.exact)
            self._ranks.agree()
            if controller.on_lead(lead, problem.exact, engine.offers(step_seconds, problem)):
                return engine.follow_scout(session)
        return None
