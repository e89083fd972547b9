"""Newton steps with one whitened column a layer: for batches that differ, and for gradients that vanish."""

import torch

from hybrid_opt.curvature.factored import Factored
from hybrid_opt.remedies.newton import Newton
from hybrid_opt.remedies.protocol import Problem


class FactoredNewton(Newton):
    def __init__(
        self, coarse_dim: int | float | None, rank: int | None, problem: Problem, generator: torch.Generator
    ) -> None:
        super().__init__("factored", Factored(coarse_dim), rank, problem, generator)

    def applies(self, problem: Problem) -> bool:
        return not problem.exact
