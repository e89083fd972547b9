"""PINA's Poisson problem, through PINA's own solver and Trainer. The score is the relative L2 error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class PinaPoisson:
    """In PINA's default float32, with 1,000 points inside and 200 on the boundary."""

    batch_size: int | None = None

    def __call__(self, lr: float) -> tuple[Callable[[], torch.Tensor], Callable[..., Any]]:
        """The score, and a function that trains with the Trainer's options and returns the Trainer."""
        from pina import Trainer
        from pina.model import FeedForward
        from pina.optim import TorchOptimizer
        from pina.problem.zoo import Poisson2DSquareProblem
        from pina.solver import PhysicsInformedSingleModelSolver

        problem = Poisson2DSquareProblem()
        problem.discretise_domain(1000, "random", domains=["D"])
        problem.discretise_domain(200, "random", domains=["boundary"])
        model = FeedForward(2, 1, layers=[32, 32])
        solver = PhysicsInformedSingleModelSolver(problem, model, TorchOptimizer(torch.optim.Adam, lr=lr, fused=True))
        grid = problem.spatial_domain.sample(64, "grid")
        truth = problem.solution(grid).tensor

        def score() -> torch.Tensor:
            return (solver(grid).tensor - truth).norm() / truth.norm()

        def train(**options: Any) -> Any:
            trainer = Trainer(solver, batch_size=self.batch_size, **options)
            trainer.train()
            return trainer

        return score, train
