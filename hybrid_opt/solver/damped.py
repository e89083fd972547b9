"""Damped least squares on a sketch: the d that minimizes 2·g'd + ‖Jd‖² + λ‖d / s‖², for column scales s."""

import math

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.coarse import to_coarse
from hybrid_opt.curvature.kernels import wherever_possible
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.sketch import Sketch
from hybrid_opt.curvature.vectors import random_like
from hybrid_opt.errors import NonFiniteError

_MOST_ITERATIONS = 3
# Conjugate gradients stop once an iteration adds less than this share to the predicted gain.
_NEGLIGIBLE = 0.05
_SAMPLED_EIGENVALUES = 8


class Damped:
    """A damping μ means λ = μ times the mean eigenvalue of the scaled J'J. With `scaled`, s is Marquardt's, and else 1.

    The sketch's own solution comes from the small matrix MM', by Woodbury's identity. A sketch can miss a steep
    direction, so where J is at hand that solution only preconditions a few conjugate gradients.
    """

    def __init__(self, objective: Objective, sketch: Sketch, scaled: bool) -> None:
        self._objective, self._sketch, self._rows = objective, sketch, sketch.rows
        self._scales = self._rows.equilibrate() if scaled else None
        self._gram = self._rows.gram()
        self._unit = float(self._gram.trace()) / objective.size
        if not math.isfinite(self._unit):
            raise NonFiniteError("a residual's gradient is NaN or infinite at the current weights")
        self._shift, self._triangle = 0.0, self._gram
        self._slope = self._gram.new_zeros(())
        objective.spend(cost.seconds(flops=self._rows.gram_flops, elements=6 * self._rows.elements))

    @property
    def is_flat(self) -> bool:
        return self._unit == 0 or self._sketch.steepest == 0

    @property
    def decrement(self) -> float:
        """Of the latest step: √(−g'd) for the loss's own gradient."""
        return math.sqrt(max(-2 * float(self._slope), 0.0))

    def step(self, damping: float, start: Tensor | None = None) -> Tensor | None:
        """None where the damping is lost in rounding. With `start`, the damping pulls towards that step."""
        if not self._factor(damping):
            return None
        sketch = self._sketch
        rest = -self._scaled(sketch.gradient)
        if start is not None and sketch.refinable:
            rest -= self._scaled(sketch.pulled(sketch.image(start)))
        elif start is not None:
            rest -= self._rows.combine(self._rows.times(start.to(rest) / (1 if self._scales is None else self._scales)))
        step = self._scaled(self._refined(rest) if sketch.refinable else self._solve(rest)).to(sketch.gradient)
        step = step if start is None else step + start
        self._slope = sketch.gradient @ step
        return step

    def fill(self, generator: torch.Generator) -> float:
        """The share of MM' 's eigenvalues that lie above the latest damping, by Hutchinson's estimate."""
        signs = random_like(self._gram[:, :4], generator).sign()
        return 1 - self._shift * float(
            torch.linalg.solve_triangular(self._triangle, signs, upper=False).square().mean()
        )

    def eigenvalues(self) -> list[float]:
        """Of the Gauss-Newton Hessian 2·M'M, in a small subspace of its steep directions."""
        spread = self._gram[:, :: math.ceil(len(self._gram) / _SAMPLED_EIGENVALUES)]
        basis, _ = wherever_possible(torch.linalg.qr, spread)
        if self._scales is None:
            projected = basis.T @ self._gram @ basis
        else:
            columns = torch.stack([self._rows.combine(weights) for weights in basis.T]) / self._scales
            projected = columns @ columns.T
            self._objective.spend(cost.seconds(elements=len(columns) * self._rows.elements))
        return (2 * torch.linalg.eigvalsh(to_coarse(projected)).clamp_min(0)).flip(0).tolist()

    def _factor(self, damping: float) -> bool:
        self._shift, shifted = damping * self._unit, self._gram.clone()
        shifted.diagonal().add_(self._shift)
        self._triangle, failed = wherever_possible(torch.linalg.cholesky_ex, shifted)
        self._objective.spend(cost.seconds(flops=len(shifted) ** 3, elements=12 * shifted.numel()))
        return self._objective.ranks.all(not failed and self._shift > 0)

    def _refined(self, rest: Tensor) -> Tensor:
        sketch, step, gained = self._sketch, torch.zeros_like(rest), 0.0
        direction = self._solve(rest)
        inner = rest @ direction
        for done in range(1, _MOST_ITERATIONS + 1):
            image = sketch.image(self._scaled(direction))
            product, curvature = torch.stack(
                [inner, sketch.square(image) + self._shift * direction @ direction]
            ).tolist()
            if not (product > 0 and curvature > 0):
                break
            length = product / curvature
            step.add_(direction, alpha=length)
            gained += length * product
            if done == _MOST_ITERATIONS or length * product < _NEGLIGIBLE * gained:
                break
            rest = rest - length * (self._scaled(sketch.pulled(image)) + self._shift * direction)
            solved = self._solve(rest)
            inner = rest @ solved
            direction = solved.addcmul_(direction, inner / product)
        return step

    def _solve(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._triangle, self._rows.times(vector)[:, None], upper=False)
        weights = torch.linalg.solve_triangular(self._triangle.T, half, upper=True)[:, 0]
        self._objective.spend(cost.seconds(calls=40, elements=3 * self._rows.elements + self._gram.numel()))
        return (vector - self._rows.combine(weights)) / self._shift

    def _scaled(self, vector: Tensor) -> Tensor:
        return vector.to(self._gram) if self._scales is None else self._scales * vector
