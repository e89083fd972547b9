"""The paper's truncated inverse, and the coarse directions made from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_opt.curvature.spectrum import Spectrum


@dataclass(frozen=True)
class TruncatedInverse:
    """|Q⁻¹| = U·g(Σ)⁻¹·U' + (I − UU') / g(σ_{p+1}), where g(σ) = max(|σ|, ν) + μ·|σ₁|.

    `rank` is p, `floor` is ν and `damping` is μ; the paper has μ = 0. U holds the p eigenvectors of largest magnitude.
    """

    spectrum: Spectrum
    rank: int | None
    floor: float
    damping: float = 0.0

    def solve(self, vector: Tensor) -> Tensor:
        kept, curvatures, rest = self._parts()
        along = kept.T @ vector
        solution = kept @ (along / curvatures)
        if rest is None:
            return solution
        # Project twice rather than subtract two large terms: 1 / g(σ_{p+1}) may be huge.
        outside = vector - kept @ along
        return solution + (outside - kept @ (kept.T @ outside)) / rest

    def matrix(self, power: int) -> Tensor:
        """|Q| for power 1, and |Q⁻¹| for power −1."""
        kept, curvatures, rest = self._parts()
        matrix = (kept * curvatures**power) @ kept.T
        if rest is None:
            return matrix
        return matrix + rest**power * (torch.eye(len(kept), dtype=kept.dtype) - kept @ kept.T)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor | None]:
        magnitudes = self.spectrum.values.abs()
        curvatures = magnitudes.clamp_min(self.floor) + self.damping * magnitudes[0]
        if self.rank is None or self.rank >= len(curvatures):
            return self.spectrum.vectors, curvatures, None
        return self.spectrum.vectors[:, : self.rank], curvatures[: self.rank], curvatures[self.rank]


def bounded_solve(matrix: Tensor, vector: Tensor, scale: Tensor, radius: float) -> Tensor:
    """(matrix + ρ·diag(scale²))⁻¹·vector, with about the least ρ ≥ 0 for which ‖scale·solution‖ ≤ radius.

    Unlike shortening the whole step, this holds back only the columns that need long moves for a small effect.
    """
    solution, ridge = torch.linalg.solve(matrix, vector), 0.0
    for _ in range(200):
        if (scale * solution).norm() <= radius:
            break
        ridge = 2 * ridge or float((matrix.diagonal() / scale**2).min()) / 16
        solution = torch.linalg.solve(matrix + torch.diag(ridge * scale**2), vector)
    return solution


def negative_curvature(spectrum: Spectrum, tolerance: float) -> tuple[Tensor, float] | None:
    """The eigenpair of the most negative eigenvalue, if that is below −tolerance·max|λ|."""
    lowest = int(spectrum.values.argmin())
    value = float(spectrum.values[lowest])
    return (spectrum.vectors[:, lowest], value) if value < -tolerance * float(spectrum.values[0].abs()) else None
