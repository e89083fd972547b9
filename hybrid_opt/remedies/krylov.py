"""Newton steps among Lanczos vectors, for a full batch. They see the whole Hessian, and so the way off a saddle."""

import torch

from hybrid_opt.curvature.krylov import Krylov
from hybrid_opt.remedies.newton import Newton
from hybrid_opt.remedies.protocol import Problem


class KrylovNewton(Newton):
    def __init__(
        self, coarse_dim: int | float | None, rank: int | None, problem: Problem, generator: torch.Generator
    ) -> None:
        super().__init__("krylov", Krylov(coarse_dim), rank, problem, generator)

    def applies(self, problem: Problem) -> bool:
        return problem.exact
