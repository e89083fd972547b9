"""The span of the residuals' gradients as a subspace, with Gauss-Newton's 2·J'J in place of the Hessian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.coarse import Basis, CoarseModel, Subspace, relative_tolerance, to_coarse
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.layout import Plans
from hybrid_opt.curvature.residual.rows import Rows
from hybrid_opt.curvature.residual.sketch import Sketch
from hybrid_opt.curvature.spectrum import decompose
from hybrid_opt.curvature.vectors import normalized

# Up to this many columns, a sketch only chooses the subspace, and the curvature in it comes from all residuals.
_MOST_EXACT = 128


@dataclass(frozen=True)
class RowBasis(Basis):
    """The columns M'·`mixing`, and then `rest` if there is one."""

    rows: Rows
    mixing: Tensor
    like: Tensor
    rest: Tensor | None = None

    def prolong(self, coarse: Tensor) -> Tensor:
        coarse = coarse.to(self.mixing)
        fine = self.rows.combine(self.mixing @ coarse[: self.mixing.shape[1]]).to(self.like)
        return fine if self.rest is None else fine + coarse[-1] * self.rest

    def project(self, fine: Tensor) -> Tensor:
        coarse = self.mixing.T @ self.rows.times(fine)
        return coarse if self.rest is None else torch.cat([coarse, (self.rest @ fine)[None]])


class Residual(Subspace):
    """P holds J's right singular vectors, from the small matrix JJ'. `coarse_dim` is the most rows that J may have."""

    default_size = 1024

    def fixed_rows(self, parameters: int) -> int | None:
        """A count may exceed the parameters, since more rows still make a better sketch."""
        return self.size(parameters) if isinstance(self.coarse_dim, float) else self.coarse_dim

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        wanted = self.fixed_rows(objective.size) or int(self.default_size)
        sketch = Sketch(objective, objective.evaluate(), wanted, Plans(), generator)
        gradient, gram = 2 * sketch.gradient, sketch.rows.gram()
        objective.spend(cost.seconds(flops=sketch.rows.gram_flops + 20 * len(gram) ** 3))
        spectrum = decompose(to_coarse(gram), len(gram), None, generator)
        noise = max(500 * torch.finfo(gram.dtype).eps, 100 * torch.finfo(gradient.dtype).eps ** 2)
        kept = spectrum.values > noise * spectrum.values[0]
        curvatures = 2 * spectrum.values[kept]
        basis = RowBasis(sketch.rows, (spectrum.vectors[:, kept] / spectrum.values[kept].sqrt()).to(gram), gradient)

        # A penalty, or a residual that the sketch lost, pulls in a direction of its own.
        outside = gradient - basis.prolong(basis.project(gradient))
        if not kept.any() or outside.norm() > relative_tolerance(gradient.dtype) * gradient.norm():
            rest = normalized(outside)
            basis = RowBasis(basis.rows, basis.mixing, gradient, torch.zeros_like(outside) if rest is None else rest)
            curvatures = torch.cat([curvatures, curvatures[-1:] if kept.any() else curvatures.new_zeros(1)])
        hessian = curvatures.diag()
        if sketch.refinable and len(hessian) <= _MOST_EXACT:
            columns = (basis.prolong(unit) for unit in torch.eye(len(hessian), dtype=hessian.dtype, device="cpu"))
            hessian = to_coarse(torch.stack([basis.project(sketch.pulled(sketch.image(column))) for column in columns]))
            hessian = hessian + hessian.T
        return CoarseModel(sketch.loss, basis.restrict(gradient), hessian, basis, guessed=False)
