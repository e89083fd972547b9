"""Step rules: from a coarse model to a move, by way of a spectrum, a direction and a search."""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import Basis, CoarseModel, to_coarse
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.spectrum import Decomposition, Spectrum, decompose, equilibration
from hybrid_opt.curvature.vectors import precise_dtype
from hybrid_opt.solver.direction import TruncatedInverse, bounded_solve
from hybrid_opt.solver.search import armijo, descend, refine

_TINY = 1e-300
_FIRST_DAMPING = 1e-3
_MOST_CORRECTIONS = 48
# Behind a plateau the loss cannot feel a layer saturate, so no step may move a layer's outputs further than this.
_LARGEST_PUSH = 0.25
_LONGEST_MEMORY = 0.75


@dataclass(frozen=True)
class Landscape:
    """The true loss on origin + Py, as a function of y."""

    objective: Objective
    basis: Basis
    origin: Tensor

    def value(self, coarse: Tensor) -> float:
        return self.objective.value_at(self.basis.prolong(coarse).add_(self.origin))

    def slope(self, coarse: Tensor) -> tuple[Tensor, Tensor]:
        point = self.basis.prolong(coarse).add_(self.origin)
        return self.objective.slope_at(point, lambda gradient: self.basis.project(gradient).to(coarse))


@dataclass(frozen=True)
class Analysis:
    """The spectrum of diag(scale)·P'HP·diag(scale), and the squared decrement g'|Q⁻¹|g."""

    spectrum: Spectrum
    scale: Tensor
    gradient: Tensor
    decrement: float


@dataclass(frozen=True)
class Move:
    """`size` is the t of a line search, or 1. `loss` is None where no search looked."""

    coarse: Tensor
    size: float
    loss: float | None


@dataclass
class RuleState:
    """What one step leaves for the next rule."""

    # The longest step allowed: the length of the weights at the first one.
    radius: float | None = None
    # The μ at which the next full-batch search starts.
    damping: float = _FIRST_DAMPING
    # Multiplies the mini-batch damping, and shortens the step. It grows at each rollback.
    caution: float = 1.0
    # How noisy the batches are, and the averaged coarse gradient and Hessian.
    noise: float = 0.0
    model: tuple[Tensor, Tensor] | None = None


class Rule(Protocol):
    state: RuleState

    def analyse(self, model: CoarseModel, generator: torch.Generator) -> Analysis: ...

    def move(self, model: CoarseModel, analysis: Analysis, landscape: Landscape) -> Move | None: ...


def _analyse(model: CoarseModel, inverse: TruncatedInverse, scale: Tensor | None = None) -> Analysis:
    scale = torch.ones_like(model.gradient) if scale is None else scale
    gradient = scale * model.gradient
    return Analysis(inverse.spectrum, scale, gradient, float(gradient @ inverse.solve(gradient)))


@dataclass
class PaperRule:
    """Algorithm 1: the truncated inverse and an Armijo search. With `lr`, a fixed step instead of the search."""

    rank: int | None
    nu: float
    alpha: float
    beta: float
    lr: float | None = None
    damping: float = 0.0
    convex: bool = False
    decomposition: Decomposition = "auto"
    state: RuleState = field(default_factory=RuleState)

    def _inverse(self, spectrum: Spectrum) -> TruncatedInverse:
        return TruncatedInverse(spectrum, self.rank, 0.0 if self.convex else self.nu, self.damping)

    def analyse(self, model: CoarseModel, generator: torch.Generator) -> Analysis:
        spectrum = decompose(model.hessian, len(model.gradient), self.rank, generator, self.decomposition)
        used = spectrum.values if self.rank is None else spectrum.values[: self.rank + 1]
        if self.convex and used.min() <= 0:
            raise ValueError(
                f"convex=True needs a positive definite Hessian, but it has the eigenvalue {used.min():.3g}; "
                "pass convex=False for the truncated form"
            )
        return _analyse(model, self._inverse(spectrum))

    def move(self, model: CoarseModel, analysis: Analysis, landscape: Landscape) -> Move | None:
        direction = -self._inverse(analysis.spectrum).solve(model.gradient)
        if self.lr is not None:
            return Move(self.lr * direction, self.lr, None)
        found = armijo(lambda t: landscape.value(t * direction), model.loss, -analysis.decrement, self.alpha, self.beta)
        return found and Move(found.argument * direction, *found)


@dataclass
class FullBatchRule:
    """Searches the damping μ for the lowest loss, then corrects the step inside the subspace.

    The loss must be the same function at every step.
    """

    rank: int | None
    state: RuleState = field(default_factory=RuleState)

    def analyse(self, model: CoarseModel, generator: torch.Generator) -> Analysis:
        spectrum = decompose(model.hessian, len(model.gradient), self.rank, generator)
        return _analyse(model, TruncatedInverse(spectrum, self.rank, _TINY, 1e-12))

    def move(self, model: CoarseModel, analysis: Analysis, landscape: Landscape) -> Move | None:
        def direction(damping: float) -> Tensor:
            return -TruncatedInverse(analysis.spectrum, self.rank, _TINY, damping).solve(model.gradient)

        first, self.state.damping = self.state.damping, _FIRST_DAMPING
        found = descend(lambda damping: landscape.value(direction(damping)), model.loss, first, safer=3.0, tries=24)
        if found is None:
            return None
        self.state.damping = min(max(found.argument, 1e-16), 1.0)
        if not isinstance(model.hessian, Tensor):
            return Move(direction(found.argument), 1.0, found.value)
        inverse = TruncatedInverse(analysis.spectrum, self.rank, _TINY, found.argument).matrix(-1)
        device = landscape.origin.device
        start, inverse = (part.to(precise_dtype(device)).to(device) for part in (direction(found.argument), inverse))
        coarse, loss = refine(landscape.slope, start, inverse, min(len(inverse), _MOST_CORRECTIONS))
        return Move(to_coarse(coarse), 1.0, min(loss, found.value))


@dataclass
class MiniBatchRule:
    """Equilibrates the coarse Hessian, damps it, and keeps the step within its state's radius of the weights.

    It takes the first step that lowers the batch's loss: the lowest one would be fitted to that batch.
    """

    rank: int | None
    damping: float = 0.03
    state: RuleState = field(default_factory=RuleState)

    def analyse(self, model: CoarseModel, generator: torch.Generator) -> Analysis:
        if model.leverage is not None:
            model = self._averaged(model)
        hessian, scale = model.hessian, None
        if isinstance(hessian, Tensor):
            scale = equilibration(hessian)
            hessian = hessian * scale * scale[:, None]
        spectrum = decompose(hessian, len(model.gradient), self.rank, generator)
        return _analyse(model, TruncatedInverse(spectrum, self.rank, 1e-12, self.damping), scale)

    def _averaged(self, model: CoarseModel) -> CoarseModel:
        """Blend in the last steps' models, as far as the batches are noisy. A layer's column means the same each step.

        Each column descends on the batch that it was drawn from. How much they climb on this one measures the noise.
        """
        assert isinstance(model.hessian, Tensor)
        slopes = model.gradient * equilibration(model.hessian)
        climbing = float(slopes.clamp_max(0).norm() / slopes.norm().clamp_min(_TINY))
        noise = self.state.noise = 0.7 * self.state.noise + 0.3 * climbing
        gradient, hessian = map(to_coarse, self.state.model or (model.gradient, model.hessian))
        if gradient.shape == model.gradient.shape:
            weight = min(_LONGEST_MEMORY, 6 * noise)
            model = replace(
                model, gradient=model.gradient.lerp(gradient, weight), hessian=model.hessian.lerp(hessian, weight)
            )
        assert isinstance(model.hessian, Tensor)
        self.state.model = model.gradient, model.hessian
        return model

    def move(self, model: CoarseModel, analysis: Analysis, landscape: Landscape) -> Move | None:
        leverage = torch.zeros_like(model.gradient) if model.leverage is None else model.leverage

        def direction(caution: float) -> Tensor:
            inverse = TruncatedInverse(analysis.spectrum, self.rank, 1e-12, self.damping * caution)
            radius = (self.state.radius or 1.0) / math.sqrt(caution)
            if isinstance(model.hessian, Tensor):
                limits = _LARGEST_PUSH / math.sqrt(caution) / leverage
                return -bounded_solve(inverse.matrix(1), analysis.gradient, analysis.scale, radius, limits)
            step = -inverse.solve(model.gradient)
            return step * min(1.0, radius / float(step.norm()))

        first = self.state.caution
        found = descend(
            lambda caution: landscape.value(direction(caution)), model.loss, first, safer=4.0, tries=4, greedy=False
        )
        return found and Move(direction(found.argument), 1.0, found.value)
