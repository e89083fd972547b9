"""PINA's Poisson problem, through PINA's own solver and Trainer. It needs `pip install pina-mathlab`."""

import lightning as L
from pina import Trainer
from pina.model import FeedForward
from pina.problem.zoo import Poisson2DSquareProblem
from pina.solver import PhysicsInformedSingleModelSolver

from hybrid_opt import HybridOptimization

L.seed_everything(0)
problem = Poisson2DSquareProblem()
problem.discretise_domain(1000, "random", domains=["D"])
problem.discretise_domain(200, "random", domains=["boundary"])
solver = PhysicsInformedSingleModelSolver(problem, FeedForward(2, 1, layers=[32, 32]))
Trainer(solver, callbacks=[HybridOptimization()], max_epochs=1500).train()

grid = problem.spatial_domain.sample(64, "grid")
truth = problem.solution(grid).tensor
print(f"Relative error: {(solver(grid).tensor - truth).norm() / truth.norm():.1e}")
