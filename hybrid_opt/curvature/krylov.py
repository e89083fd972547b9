"""The subspace for a full batch: Lanczos vectors from the gradient, and the last steps."""

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import CoarseModel, DenseBasis, Subspace, to_coarse
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import nonzero, random_like, unit_or_zero

_BASIS_BYTES = 2**29
# Looking for a breakdown keeps an accelerator waiting, so it is done once for this many vectors.
_UNCHECKED = 16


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
        lengths, candidate, done, stride = gradient.new_zeros(size), gradient, 0, _UNCHECKED
        guessed = None
        while done < size:
            stop = min(done + (stride if done else 1), size)
            for i in range(done, stop):
                if i >= size - len(steps) and i != guessed:
                    candidate = steps[size - 1 - i]
                rows[i], lengths[i] = _orthonormal(candidate, rows[:i])
                candidate = objective.ranks.mean(local.products(rows[i : i + 1])[0])
                hessian[i, : i + 1] = hessian[: i + 1, i] = rows[: i + 1] @ candidate
            lost = (lengths[done:stop] < 100 * torch.finfo(lengths.dtype).eps).tolist()
            done += lost.index(True) if any(lost) else len(lost)
            if any(lost):
                # A gradient of zero, or an invariant subspace, says nothing of the rest: go on from a random vector.
                candidate, guessed, stride = random_like(gradient, generator), done, 1
        (loss,) = objective.ranks.mean_of(float(local.loss.detach()))
        basis = DenseBasis(rows)
        return CoarseModel(loss, basis.restrict(gradient), to_coarse(hessian), basis, guessed=guessed is not None)


def _orthonormal(vector: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The unit part of `vector` outside `rows`, and the share of its length that lay there. NaN passes through."""
    unit = unit_or_zero(vector)
    for _ in range(2):
        unit = torch.addmv(unit, rows.T, rows @ unit, alpha=-1)
    length = torch.linalg.vector_norm(unit)
    return unit.div_(nonzero(length)), length
