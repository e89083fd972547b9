"""SigmaSVD in a subspace with an exact coarse model: subspace → coarse model → spectrum → direction → search."""

from dataclasses import dataclass, field, replace

import torch

from hybrid_opt.curvature.coarse import MaskedBasis, Subspace, SubspaceState
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import flatten
from hybrid_opt.remedies.protocol import Curvature, Problem, Proposal, Terms
from hybrid_opt.solver.rules import FullBatchRule, MiniBatchRule, RuleState
from hybrid_opt.solver.step import Probe, Stepper


@dataclass
class NewtonState:
    subspace: SubspaceState = field(default_factory=SubspaceState)
    rule: RuleState = field(default_factory=RuleState)


class Newton:
    """In a subspace that the user chose. It can also probe: look at the curvature without taking a step."""

    def __init__(
        self, name: str, subspace: Subspace, rank: int | None, problem: Problem, generator: torch.Generator
    ) -> None:
        self.name, self.state, self.terms = name, NewtonState(), Terms()
        self._stepper = Stepper(
            subspace, (FullBatchRule if problem.exact else MiniBatchRule)(rank), generator, eager=True
        )

    def applies(self, problem: Problem) -> bool:
        return True

    def probe(self, objective: Objective) -> Probe:
        self._stepper.subspace.state, self._stepper.rule.state = self.state.subspace, self.state.rule
        probe = self._stepper.probe(objective)
        if not probe.model.guessed:
            return probe
        idle = objective.ranks.mean(objective.autograd().idle().logical_not().float()) == 0
        return replace(probe, model=replace(probe.model, basis=MaskedBasis(probe.model.basis, idle)))

    def step(self, objective: Objective, probe: Probe | None = None) -> Proposal:
        """`probe` saves the work of a new one."""
        probe = probe or self.probe(objective)
        point, record = self._stepper.propose(objective, probe)
        point = flatten(objective.params) if point is None else point
        return Proposal(point, record.step_size, record.step_norm, curvature_of(probe))

    def forget(self) -> None:
        """The weights have jumped, so what the rule learnt at the old ones is void."""
        self.state.rule = RuleState()

    def retreat(self) -> None:
        self.state.rule = RuleState(caution=4 * self.state.rule.caution)


def curvature_of(probe: Probe) -> Curvature:
    scaled = probe.analysis.spectrum.values
    negativity = float(-scaled.min() / scaled[0].abs()) if scaled[0] else 0.0
    return Curvature(probe.model.loss, probe.eigenvalues.tolist(), negativity, probe.decrement)
