"""SigmaSVD in a subspace with an exact coarse model: subspace → coarse model → spectrum → direction → search."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

from torch import Tensor

from hybrid_opt.curvature.coarse import MaskedBasis, SubspaceState
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.subspaces import make_subspace
from hybrid_opt.methods.choice import Choice
from hybrid_opt.methods.method import Arm, Curvature, Move, NewtonType, Situation, Terms
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.solver.rules import FullBatchRule, MiniBatchRule, RuleState
from hybrid_opt.solver.step import Probe, Stepper

# About four steps on mini-batches, or one on a full batch. A saddle is left within three times as many.
_TRIAL, _PATIENCE = 32.0, 100.0
# Layers whose gradients vanish come back to life one after the other, over some dozens of steps.
_FLAT_PATIENCE = 250.0


@dataclass
class SigmaSVDState:
    subspace: SubspaceState = field(default_factory=SubspaceState)
    rule: RuleState = field(default_factory=RuleState)


class SigmaSVD(NewtonType):
    """In the subspace that the user named. It can also probe: look at the curvature without taking a step."""

    label = "SigmaSVD"
    schema: ClassVar = {
        SigmaSVDState: "subspace rule",
        SubspaceState: "steps structured",
        RuleState: "radius damping caution noise model",
    }

    def __init__(self, runtime: Runtime, choice: Choice) -> None:
        super().__init__(runtime, choice)
        if not choice.automatic:
            self.name = choice.name

    @property
    def full_batch(self) -> bool:
        """Whether its steps rely on every batch giving the same loss."""
        return self.runtime.problem.exact

    def applies(self, situation: Situation) -> bool:
        return situation.stalled and (situation.curved or situation.unlearnt or situation.spent)

    def is_first_choice(self, situation: Situation) -> bool:
        """Only curvature shows the way off a saddle, and reaches layers that get no gradient."""
        return situation.saddle or situation.vanishing or situation.stationary

    def begin(self, situation: Situation) -> Arm:
        patience = _FLAT_PATIENCE if situation.vanishing or situation.stationary else _PATIENCE
        return Arm(self.name, Terms(_TRIAL, patience), SigmaSVDState())

    def objective(self, evaluator: Evaluator, brief: bool = False) -> Objective:
        return evaluator.on_newest(with_decay=True) if self.full_batch else evaluator.on_groups(brief)

    def probe(self, arm: Arm, evaluator: Evaluator, objective: Objective) -> Probe:
        probe = evaluator.metered(self.name, objective, partial(self._stepper(arm).probe, objective))
        if not probe.model.guessed:
            return probe
        idle = objective.ranks.mean(objective.autograd().idle().logical_not().float()) == 0
        return replace(probe, model=replace(probe.model, basis=MaskedBasis(probe.model.basis, idle)))

    def propose(self, arm: Arm, evaluator: Evaluator, probe: Probe | None = None) -> tuple[Tensor | None, Move]:
        """`probe` saves the work of a new one."""
        objective = self.objective(evaluator)
        probe = probe or self.probe(arm, evaluator, objective)
        point, record = self._stepper(arm).propose(objective, probe)
        return point, Move(record.step_size, record.step_norm, curvature_of(probe), point is None and self.full_batch)

    def retreat(self, arm: Arm) -> None:
        arm.state.rule = RuleState(caution=4 * arm.state.rule.caution)

    def _stepper(self, arm: Arm) -> Stepper:
        choice = self.choice
        subspace = make_subspace(self.name if choice.automatic else choice.subspace, choice.coarse_dim, choice.rank)
        rule = (FullBatchRule if self.full_batch else MiniBatchRule)(choice.rank)
        subspace.state, rule.state = arm.state.subspace, arm.state.rule
        return Stepper(subspace, rule, self.runtime.state.generator, eager=True)


def curvature_of(probe: Probe) -> Curvature:
    scaled = probe.analysis.spectrum.values
    negativity = float(-scaled.min() / scaled[0].abs()) if scaled[0] else 0.0
    return Curvature(probe.model.loss, probe.eigenvalues.tolist(), negativity, probe.decrement)
