"""The remedies, set to work on kept batches as the policy asks."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.callback.batches import Kept
from hybrid_opt.callback.optimizers import Optimizers
from hybrid_opt.callback.prices import Prices
from hybrid_opt.callback.session import Glance, Session
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import flatten, select, visiting
from hybrid_opt.formats import from_plain, to_plain
from hybrid_opt.policy.constants import NOTHING_LEARNT
from hybrid_opt.policy.diagnosis import Finding
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.remedies.choice import Choice
from hybrid_opt.remedies.newton import Newton, curvature_of
from hybrid_opt.remedies.protocol import Curvature, Problem, Proposal, Remedy, Terms
from hybrid_opt.remedies.restart import Restart, RestartState
from hybrid_opt.remedies.rotated import RotatedState
from hybrid_opt.solver.step import Probe


@dataclass
class Start:
    """The state of the restart, and the positions of the optimizer's parameters that its weights are for."""

    state: RestartState = field(default_factory=RestartState)
    positions: list[int] = field(default_factory=list)

    def of(self, positions: list[int], optimizers: Optimizers) -> RestartState:
        """For some of those parameters, or with no weights."""
        if positions == self.positions:
            return self.state
        if self.state.weights is None or not set(positions) <= set(self.positions) <= set(
            range(len(optimizers.params))
        ):
            return RestartState()
        chosen = [self.positions.index(position) for position in positions]
        return RestartState(select(self.state.weights, optimizers.at(self.positions), chosen))


@dataclass(frozen=True)
class Probed:
    """A probe's finding, and the work behind it that the first step can use."""

    finding: Finding
    curvature: Curvature
    probe: Probe
    proposal: Proposal | None


@dataclass
class Copy:
    """The weights that the scout trains, and the problem that its remedy was chosen for."""

    problem: Problem
    weights: Tensor | None = None


class Engine:
    """`remedies` holds those that apply to `problem`, by name, and is empty while none is needed."""

    def __init__(self, choice: Choice, seed: int) -> None:
        self.choice, self.generator = choice, torch.Generator().manual_seed(seed)
        self.problem, self.start = Problem(), Start()
        self.remedies: dict[str, Remedy] = {}
        self.copy: Copy | None = None
        self.prices, self.rotated = Prices(), RotatedState()
        self._prober: Newton | None = None
        self._scout: Remedy | None = None

    def draw_seed(self) -> int:
        return int(torch.randint(2**31 - 1, (), generator=self.generator, device="cpu"))

    def keep_start(self, params: list[Tensor], positions: list[int], whole: bool) -> None:
        self.start = Start(RestartState(flatten(params).cpu(), whole), positions)

    def rest(self) -> None:
        self.remedies, self._prober = {}, None

    def is_exact(self, session: Session, one_batch: bool, by_layer: bool = False) -> bool:
        """Whether every batch gives the same loss, and steps should rely on that."""
        recent = session.pool.recent
        comparable = (one_batch or len(recent) > 1) and not (by_layer and self.choice.automatic)
        return comparable and session.same_function(
            recent[-1], Kept(recent[0].batch, recent[0].index, self.draw_seed()), self.generator
        )

    def begin(self, session: Session, exact: bool, choosing: bool) -> None:
        """Look at the problem afresh. Without `choosing`, only the remedy that probes is wanted."""
        self.problem = self._examine(session, exact, choosing)
        session.verify_curvature()
        self._equip()

    def offers(self, step_seconds: float, problem: Problem | None = None) -> dict[str, Terms]:
        """In Adam steps, each of which costs `step_seconds`."""
        remedies = self._made_for(problem)[1] if problem else self.remedies.values()
        passes = step_seconds / ((problem or self.problem).pass_seconds or 1.0)
        return {remedy.name: remedy.terms.per(passes) for remedy in remedies}

    def probe(self, session: Session, glance: Glance | None, brief: bool) -> Probed:
        """A `brief` one looks at one batch, since no step will follow."""
        assert self._prober is not None
        exact, name = self.problem.exact, self._prober.name
        probe = self._probe(session, objective := session.objective(self.problem, brief=brief))
        curvature, proposal = curvature_of(probe), None
        finding = Finding(**vars(curvature), exact=exact, layered=name == "factored", subspace=name)
        finding = replace(finding, floor=session.floor)
        if glance:
            finding = replace(finding, loss=glance.loss, blind_loss=glance.blind_loss)
        informative = session.pool.has_reference and not brief and finding.learnt > NOTHING_LEARNT
        if informative and not exact and self.remedies[name] is self._prober:
            proposal = self._prober.step(objective, probe)
            held_out = session.compare(proposal.point, is_older=False, exact=exact)
            finding = replace(finding, held_out_gain=held_out.gain - 2 * held_out.error)
        return Probed(finding, curvature, probe, proposal)

    def step(self, session: Session, name: str, probed: Probed | None = None) -> Proposal:
        assert self._prober is not None
        remedy = self.remedies[name]
        objective = session.objective(self.problem, remedy.terms.fresh_batch)
        if remedy is not self._prober:
            return remedy.step(objective)
        if probed and probed.proposal:
            return probed.proposal
        return self._prober.step(objective, probed.probe if probed else self._probe(session, objective))

    def _probe(self, session: Session, objective: Objective) -> Probe:
        assert self._prober is not None
        return session.metered(self._prober.name, objective, partial(self._prober.probe, objective))

    def restart(self, session: Session, first: RestartState) -> tuple[Tensor, Comparison, float | None] | None:
        """Where a restart would lead, how that compares with the current weights, and the shrinkage that it undoes."""
        remedy = Restart(first)
        if not remedy.applies(self.problem):
            return None
        if not (proposal := remedy.step(session.objective(self.problem))).size or remedy.unscaled is None:
            return None
        comparison = session.compare(remedy.unscaled, is_older=False, exact=self.problem.exact)
        return proposal.point, comparison, remedy.shrinkage

    def step_from(self, session: Session, start: Tensor, name: str) -> Proposal:
        assert self._prober is not None
        self._prober.forget()
        with visiting(session.params, start):
            return self.step(session, name)

    def retreat(self, name: str) -> None:
        if name in self.remedies:
            self.remedies[name].retreat()

    @property
    def default_remedy(self) -> str:
        assert self._prober is not None
        return self._prober.name

    def hire_scout(self, session: Session, one_batch: bool) -> Remedy | None:
        self.copy = Copy(self._examine(session, self.is_exact(session, one_batch), choosing=True))
        self._scout = self._scout_for(self.copy.problem)
        return self._scout

    def dismiss_scout(self) -> None:
        self.copy = self._scout = None

    def scout_step(self, session: Session) -> None:
        assert self.copy is not None
        assert self._scout is not None
        objective = session.objective(self.copy.problem, self._scout.terms.fresh_batch)
        with visiting(session.params, self.copy.weights):
            self.copy.weights = self._scout.step(objective).point

    def follow_scout(self, session: Session) -> Proposal:
        """The step to the scout's weights. Its remedy goes on with what it has learnt."""
        assert self.copy is not None
        assert self.copy.weights is not None
        assert self._scout is not None
        self.problem, origin, point = self.copy.problem, flatten(session.params), self.copy.weights
        self._equip()
        self.remedies[self._scout.name].state = self._scout.state
        self.copy.weights, self._scout = None, self._scout_for(self.problem)
        return Proposal.between(origin, point.to(origin))

    def _examine(self, session: Session, exact: bool, choosing: bool) -> Problem:
        return self.choice.examine(session.objective(Problem(exact), fresh_batch=True), exact, choosing)

    def _made_for(self, problem: Problem) -> tuple[Newton, list[Remedy]]:
        prober = self.choice.prober(problem, self.generator)
        return prober, self.choice.remedies(problem, prober, self.generator)

    def _scout_for(self, problem: Problem) -> Remedy | None:
        remedies = self._made_for(replace(problem, scouting=True))[1]
        return next((remedy for remedy in remedies if remedy.terms.trip), None)

    def _equip(self) -> None:
        self._prober, remedies = self._made_for(self.problem)
        self.remedies = {remedy.name: remedy for remedy in remedies}

    def state_dict(self) -> dict[str, Any]:
        parts = {
            "problem": self.problem,
            "start": self.start,
            "remedies": {name: remedy.state for name, remedy in self.remedies.items()},
            "copy": self.copy,
            "prices": self.prices,
            "rotated": self.rotated,
            "scout": self._scout and self._scout.state,
        }
        return to_plain(parts) | {"generator": self.generator.get_state(), "signature": self.choice.signature}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.generator.set_state(stored["generator"].cpu())
        self.problem, self.start = from_plain(Problem, stored["problem"]), from_plain(Start, stored["start"])
        self.prices, self.rotated = from_plain(Prices, stored["prices"]), from_plain(RotatedState, stored["rotated"])
        if stored["signature"] != self.choice.signature:
            return
        if stored["remedies"]:
            self._equip()
            for name in self.remedies.keys() & stored["remedies"].keys():
                _load(self.remedies[name], stored["remedies"][name])
        if stored["scout"]:
            self.copy = from_plain(Copy, stored["copy"])
            self._scout = self._scout_for(self.copy.problem)
            assert self._scout is not None
            _load(self._scout, stored["scout"])


def _load(remedy: Remedy, stored: dict[str, Any]) -> None:
    remedy.state = from_plain(type(remedy.state), stored)
