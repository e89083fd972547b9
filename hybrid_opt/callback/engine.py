"""The remedies, set to work on kept batches as the policy asks."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.callback.batches import Kept
from hybrid_opt.callback.session import Session
from hybrid_opt.curvature.vectors import flatten, visiting
from hybrid_opt.formats import from_plain, to_plain
from hybrid_opt.policy.diagnosis import Finding
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.remedies.choice import Choice
from hybrid_opt.remedies.newton import Newton, curvature_of
from hybrid_opt.remedies.protocol import Curvature, Problem, Proposal, Remedy
from hybrid_opt.remedies.restart import Restart, RestartState
from hybrid_opt.solver.step import Probe


@dataclass
class Start:
    """The state of the restart, and the positions of the optimizer's parameters that its weights are for."""

    state: RestartState = field(default_factory=RestartState)
    positions: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Probed:
    """A probe's finding, and the work behind it that the first step can use."""

    finding: Finding
    curvature: Curvature
    probe: Probe
    proposal: Proposal | None


class Engine:
    """`remedies` holds those that apply to `problem`, by name, and is empty while none is needed."""

    def __init__(self, choice: Choice, seed: int) -> None:
        self.choice, self.generator = choice, torch.Generator().manual_seed(seed)
        self.problem, self.start = Problem(), Start()
        self.remedies: dict[str, Remedy] = {}
        self._prober: Newton | None = None

    def draw_seed(self) -> int:
        return int(torch.randint(2**31 - 1, (), generator=self.generator))

    def keep_start(self, params: list[Tensor], positions: list[int]) -> None:
        self.start = Start(RestartState(flatten([param.cpu() for param in params])), positions)

    def rest(self) -> None:
        self.remedies, self._prober = {}, None

    def begin(self, session: Session, one_batch: bool, by_layer: bool) -> None:
        """Look at the problem afresh, and choose the remedies for it."""
        recent = session.pool.recent
        comparable = (one_batch or len(recent) > 1) and not (by_layer and self.choice.automatic)
        exact = comparable and session.same_function(
            recent[-1], Kept(recent[0].batch, recent[0].index, self.draw_seed()), self.generator
        )
        self.problem = Problem(exact)
        session.verify_curvature()
        self._equip()

    def probe(self, session: Session) -> Probed:
        assert self._prober is not None
        exact, name = self.problem.exact, self._prober.name
        probe = self._prober.probe(objective := session.objective(exact))
        curvature, proposal = curvature_of(probe), None
        finding = Finding(**vars(curvature), exact=exact, layered=name == "factored", subspace=name)
        if session.pool.has_reference and not exact:
            proposal = self._prober.step(objective, probe)
            held_out = session.compare(proposal.point, is_older=False, exact=exact)
            finding = replace(finding, held_out_gain=held_out.gain - 2 * held_out.error)
        return Probed(finding, curvature, probe, proposal)

    def step(self, session: Session, name: str | None, probed: Probed | None = None) -> Proposal:
        """A step of the remedy `name`, or by default of the one that probes."""
        assert self._prober is not None
        remedy, objective = self.remedies[name or self._prober.name], session.objective(self.problem.exact)
        if probed and remedy is self._prober:
            return probed.proposal or self._prober.step(objective, probed.probe)
        return remedy.step(objective)

    def restart(self, session: Session, positions: list[int]) -> tuple[Tensor, Comparison] | None:
        """Where a restart would lead, and how that compares with the current weights."""
        remedy = Restart(self.start.state)
        if positions != self.start.positions or not remedy.applies(self.problem):
            return None
        if not (proposal := remedy.step(session.objective(self.problem.exact))).size:
            return None
        return proposal.point, session.compare(proposal.point, is_older=False, exact=self.problem.exact)

    def step_from(self, session: Session, start: Tensor, name: str) -> Proposal:
        assert self._prober is not None
        self._prober.forget()
        with visiting(session.params, start):
            return self.step(session, name)

    def retreat(self) -> None:
        for remedy in self.remedies.values():
            remedy.retreat()

    @property
    def default_remedy(self) -> str:
        assert self._prober is not None
        return self._prober.name

    def _equip(self) -> None:
        self._prober = self.choice.prober(self.problem, self.generator)
        self.remedies = {r.name: r for r in self.choice.remedies(self.problem, self._prober, self.generator)}

    def state_dict(self) -> dict[str, Any]:
        parts = {
            "problem": self.problem,
            "start": self.start,
            "remedies": {n: r.state for n, r in self.remedies.items()},
        }
        return to_plain(parts) | {"generator": self.generator.get_state(), "signature": self.choice.signature}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.generator.set_state(stored["generator"].cpu())
        self.problem, self.start = from_plain(Problem, stored["problem"]), from_plain(Start, stored["start"])
        self.rest()
        if stored["remedies"] and stored["signature"] == self.choice.signature:
            self._equip()
            for name in self.remedies.keys() & stored["remedies"].keys():
                self.remedies[name].state = from_plain(type(self.remedies[name].state), stored["remedies"][name])
