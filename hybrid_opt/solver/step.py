"""One step, for optimizer and callback alike: subspace, coarse model, spectrum, direction, search, record."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import CoarseModel, Subspace
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import random_like, visiting, working_dtype
from hybrid_opt.solver.direction import negative_curvature
from hybrid_opt.solver.rules import Analysis, Landscape, Move, Rule
from hybrid_opt.solver.search import descend

Outcome = Literal["newton", "negative curvature", "perturbation", "stationary", "rejected"]


@dataclass(frozen=True)
class StepRecord:
    """What one step saw and did.

    `eigenvalues` are those of P'HP, largest magnitude first, and `decrement` is √(g'P|Q⁻¹|P'g). `outcome` is
    "stationary" where the decrement vanished, and "rejected" where the search found no lower loss.
    """

    loss: float
    new_loss: float | None
    eigenvalues: Tensor
    decrement: float
    step_size: float
    step_norm: float
    outcome: Outcome


@dataclass(frozen=True)
class Probe:
    """The curvature at the current weights, from which a step can follow."""

    model: CoarseModel
    analysis: Analysis
    # The share of the largest scaled eigenvalue below which a sign means nothing.
    rounding: float

    @property
    def decrement(self) -> float:
        return math.sqrt(max(self.analysis.decrement, 0.0))

    @cached_property
    def eigenvalues(self) -> Tensor:
        """Those that only rounding has made negative are zero. Scaling keeps the signs, and shows which they are."""
        scaled = self.analysis.spectrum.values
        values = (scaled if (self.analysis.scale == 1).all() else torch.linalg.eigvalsh(self.model.hessian)).sort()[0]
        values[int((scaled < -self.rounding * scaled[0].abs()).sum()) :].clamp_min_(0.0)
        return values[values.abs().argsort(descending=True, stable=True)]


class Stepper:
    """`tolerance` is the ε of Algorithm 1's stopping test.

    With `eager`, a saddle is also left when the gradient merely has no part along the way down, and a flat point by
    a random move. Otherwise negative curvature is followed only where the decrement vanishes.
    """

    def __init__(
        self, subspace: Subspace, rule: Rule, generator: torch.Generator, tolerance: float = 0.0, eager: bool = False
    ) -> None:
        self.subspace, self.rule, self.generator = subspace, rule, generator
        self.tolerance, self.eager = tolerance, eager

    def probe(self, objective: Objective) -> Probe:
        return self.analyse(objective, self.subspace.coarse_model(objective, self.generator))

    def analyse(self, objective: Objective, model: CoarseModel) -> Probe:
        rounding = 100 * torch.finfo(working_dtype(objective.params)).eps
        return Probe(model, self.rule.analyse(model, self.generator), rounding)

    def propose(self, objective: Objective, probe: Probe) -> tuple[Tensor | None, StepRecord]:
        """The next point, or None to stay. The weights are left exactly as they were."""
        model = probe.model
        with visiting(objective.params) as origin:
            reach = self.rule.state.radius = self.rule.state.radius or max(1.0, float(origin.norm()))
            move, outcome = self._choose(probe, Landscape(objective, model.basis, origin), reach)
        if move is None:
            return None, StepRecord(model.loss, model.loss, probe.eigenvalues, probe.decrement, 0.0, 0.0, outcome)
        step = model.basis.prolong(move.coarse)
        self.subspace.remember(step)
        length = float(step.norm())
        return origin.add_(step), StepRecord(
            model.loss, move.loss, probe.eigenvalues, probe.decrement, move.size, length, outcome
        )

    def _choose(self, probe: Probe, landscape: Landscape, reach: float) -> tuple[Move | None, Outcome]:
        model, analysis = probe.model, probe.analysis
        stationary = analysis.decrement <= self.tolerance
        move = None if stationary else self.rule.move(model, analysis, landscape)
        outcome: Outcome = "newton" if move else "stationary" if stationary else "rejected"

        downhill = negative_curvature(analysis.spectrum, probe.rounding)
        if downhill is not None and (stationary or self.eager):
            slope = float(downhill @ analysis.gradient)
            if move is None or abs(slope) <= 1e-6 * float(analysis.gradient.norm()):
                direction = analysis.scale * downhill * (-1 if slope > 0 else 1)
                if further := _extend(model, move, direction, landscape, reach):
                    return further, "negative curvature"
        if self.eager and (flat := _flat_columns(model)).any():
            # No derivative up to the second sees these columns, but a higher one may.
            direction = random_like(model.gradient, self.generator) * flat
            for sign in (1, -1):
                if further := _extend(model, move, sign * direction, landscape, reach):
                    return further, "perturbation"
        return move, outcome


def _flat_columns(model: CoarseModel) -> Tensor:
    if not isinstance(model.hessian, Tensor):
        return torch.zeros_like(model.gradient, dtype=torch.bool)
    return (model.gradient == 0) & (model.hessian == 0).all(1)


def _extend(
    model: CoarseModel, move: Move | None, direction: Tensor, landscape: Landscape, reach: float
) -> Move | None:
    """Add to `move` the best multiple of `direction` that is no longer than `reach`."""
    base = move.coarse if move else torch.zeros_like(direction)
    start = move.loss if move and move.loss is not None else model.loss
    unit = direction / direction.norm()

    def value(length: float) -> float:
        return landscape.value(base + length * unit) if length <= reach else math.inf

    found = descend(value, start, reach, safer=0.5, tries=16)
    return found and Move(base + found.argument * unit, *found)
