"""The subspace for a full batch: Lanczos vectors from the gradient, and the last steps."""

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import CoarseModel, DenseBasis, Subspace, to_coarse
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import normalized, random_like

_BASIS_BYTES = 2**29


class Krylov(Subspace):
    """span(g, Hg, H²g, ...) and the last steps, which carry what earlier subspaces learnt."""

    default_size = 48

    def size(self, parameters: int) -> int:
        size = super().size(parameters)
        return size if self.coarse_dim is not None else min(size, max(4, _BASIS_BYTES // (4 * parameters)))

    def stored_vectors(self, size: int) -> int:
        return 2 * size

    def remember(self, step: Tensor) -> None:
        kept = max(1, self.size(len(step)) // 6)
        self.state.steps = [step, *self.state.steps][:kept]

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        local, size = objective.derivatives(), self.size(objective.size)
        gradient = objective.ranks.mean(local.gradient)
        steps = [step.to(gradient) for step in self.state.steps][: size - 1]
        rows, hessian = gradient.new_empty(size, objective.size), gradient.new_zeros(size, size)
        candidate = gradient
        for i in range(size):
            if i >= size - len(steps):
                candidate = steps[size - 1 - i]
            # A gradient of zero, or an invariant subspace, says nothing of the rest: go on from a random vector.
            while (row := _orthonormal(candidate, rows[:i])) is None:
                candidate = random_like(gradient, generator)
            rows[i] = row
            candidate = objective.ranks.mean(local.products(row[None])[0])
            hessian[i, : i + 1] = hessian[: i + 1, i] = rows[: i + 1] @ candidate
        (loss,) = objective.ranks.mean_of(float(local.loss.detach()))
        basis = DenseBasis(rows)
        return CoarseModel(loss, basis.restrict(gradient), to_coarse(hessian), basis)


def _orthonormal(vector: Tensor, rows: Tensor) -> Tensor | None:
    """The unit part of `vector` outside `rows`, or None if only rounding is left. NaN passes through."""
    unit = normalized(vector)
    if unit is None:
        return None
    for _ in range(2):
        unit = torch.addmv(unit, rows.T, rows @ unit, alpha=-1)
    length = float(torch.linalg.vector_norm(unit))
    return None if length < 100 * torch.finfo(unit.dtype).eps else unit.div_(length)
