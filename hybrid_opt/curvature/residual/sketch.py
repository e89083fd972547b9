"""The loss as a least-squares problem: loss(x + d) ≈ loss(x) + 2·g'd + ‖Jd‖², with a few rows M for which M'M ≈ J'J.

M sums J's rows in buckets with random signs (a CountSketch). However many residuals there are, forming it takes as much
arithmetic as the weights' gradients do in a backward pass. With few residuals it is J itself.
"""

import math

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, differentiate
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.layout import Layout, Plans
from hybrid_opt.curvature.residual.rows import Rows
from hybrid_opt.curvature.vectors import flatten, precise_dtype, working_dtype
from hybrid_opt.errors import NonFiniteError


class Sketch:
    """`loss` is this rank's, with its graph. The attributes are the same on every rank.

    `rows` is M, and `gradient` is g: half the loss's, and exact. `steepest` is its largest entry. `squares`
    is the part of the loss that the residuals explain. `refinable` says that J holds more than M does, and can be
    multiplied by.
    """

    def __init__(
        self, objective: Objective, loss: Tensor, wanted: int, plans: Plans, generator: torch.Generator
    ) -> None:
        self._objective, ranks, params = objective, objective.ranks, objective.params
        self._sizes, self._dtype = [param.numel() for param in params], working_dtype(params)
        layout = Layout(objective, loss)
        chosen = plans.of(layout.jacobians)
        # Each rank draws its own number of signs, and the shared generator must stay in step.
        own = torch.Generator().manual_seed(
            int(torch.randint(2**31, (), generator=generator, device="cpu")) + ranks.index
        )
        terms = zip(layout.jacobians, chosen, layout.shares(chosen, wanted), strict=True)
        runs = [run for jacobian, plan, share in terms for run in jacobian.runs(plan, share, own)]
        self._gradients, values = [run.gradients for run in runs if run.gradients], [run.values for run in runs]
        self._product_seconds = sum(part.product_seconds(self._dtype) for part in self._gradients)
        dtype = precise_dtype(params[0].device)
        self.rows = Rows(params, [(run.count, run.blocks) for run in runs], ranks, dtype)
        objective.spend(2 * self._product_seconds + cost.seconds(calls=200, elements=8 * self.rows.elements))

        complete = len(self._gradients) == len(runs)
        self.refinable = ranks.all(complete) and not ranks.all(all(run.count == len(run.values) for run in runs))
        if complete and sum(map(len, values)) == layout.residuals and not layout.squares.has_remainder:
            gradient = self._combination(values)
        else:
            objective.charge(GRADIENT_PASSES)
            gradient = flatten(differentiate(loss, params)) / 2
        self.gradient = ranks.mean(gradient)
        figures = torch.stack([loss.detach(), torch.cat(values).square().sum(), self.gradient.abs().max()])
        self.loss, self.squares, self.steepest = ranks.mean_of(*figures.as_subclass(Tensor).tolist())
        for name, value in (("loss", self.loss), ("gradient", self.steepest)):
            if not math.isfinite(value):
                raise NonFiniteError(f"the {name} is NaN or infinite at the current weights")

    def image(self, vector: Tensor) -> list[Tensor]:
        """This rank's Jv."""
        self._objective.spend(self._product_seconds)
        parts = vector.to(self._dtype).split(self._sizes)
        return [gradients.times(parts) for gradients in self._gradients]

    def square(self, image: list[Tensor]) -> Tensor:
        """‖Jv‖², from `image(v)`."""
        return self._objective.ranks.mean(torch.cat(image).square().sum())

    def pulled(self, image: list[Tensor]) -> Tensor:
        """J'Jv, from `image(v)`."""
        return self._objective.ranks.mean(self._combination(image))

    def _combination(self, weights: list[Tensor]) -> Tensor:
        self._objective.spend(self._product_seconds)
        total = weights[0].new_zeros(self._objective.size)
        parts = total.split(self._sizes)
        for gradients, row_weights in zip(self._gradients, weights, strict=True):
            gradients.add_combination(row_weights, parts)
        return total
