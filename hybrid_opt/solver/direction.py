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
        return matrix + rest**power * (torch.eye(len(kept), dtype=kept.dtype, device=kept.device) - kept @ kept.T)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor | None]:
        magnitudes = self.spectrum.values.abs()
        curvatures = magnitudes.clamp_min(self.floor) + self.damping * magnitudes[0]
        if self.rank is None or self.rank >= len(curvatures):
            return self.spectrum.vectors, curvatures, None
        return self.spectrum.vectors[:, : self.rank], curvatures[: self.rank], curvatures[self.rank]


def bounded_solve(matrix: Tensor, vector: Tensor, scale: Tensor, radius: float, limits: Tensor) -> Tensor:
    """y = scale·(matrix + R)⁻¹·vector, with a diagonal R just large enough that ‖y‖ ≤ radius and |y| ≤ limits.

    Unlike shortening the whole step, this holds back only the columns that need long moves for a small effect.
    """
    shared, own = 0.0, torch.zeros_like(vector)
    for _ in range(200):
        solution = scale * torch.linalg.solve(matrix + torch.diag(shared * scale**2 + own), vector)
        if (beyond := solution.abs() > limits).any():
            own = own.where(~beyond, 1.5 * own + matrix.diagonal() / 8)
        elif solution.norm() > radius:
            shared = 2 * shared or float((matrix.diagonal() / scale**2).min()) / 16
        else:
            break
    return solution


def negative_curvature(spectrum: Spectrum, tolerance: float) -> Tensor | None:
    """The eigenvector of the most negative eigenvalue, if that is below −tolerance·max|λ|."""
    lowest = int(spectrum.values.argmin())
    value = float(spectrum.values[lowest])
    return spectrum.vectors[:, lowest] if value < -tolerance * float(spectrum.values[0].abs()) else None
