"""The rate of convergence on the paper's log-linear problem, in the Newton decrement λ that its theorem is about."""

import statistics
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from hybrid_opt import SigmaSVD
from hybrid_opt.paper.problems import LogLinear
from hybrid_opt.paper.stand_ins import gaussian

# A quarter of each size in configs/paper/log_linear_tall.yaml, so that the run to convergence takes seconds.
_ROWS, _FEATURES, _RANK, _CONVERGED = 2500, 250, 38, 1e-4
_METHODS: dict[str, dict[str, Any]] = {
    "Newton": {"subspace": "full"},
    "Sigma": {"coarse_dim": 0.5},
    "SigmaSVD": {"coarse_dim": 0.5, "rank": _RANK},
}


def decrements(settings: dict[str, Any], seed: int) -> list[tuple[float, float]]:
    """λ from the dense Hessian, and the method's own decrement, before each step."""
    problem = LogLinear(*gaussian(_ROWS, _FEATURES, np.random.default_rng(seed)))
    optimizer, found = SigmaSVD([problem.x], seed=seed, **settings), []
    while len(found) < 5000 and not (found and found[-1][0] < _CONVERGED):
        here = problem.closed_form()
        exact = float(here.gradient @ torch.linalg.solve(here.block(torch.arange(_FEATURES)), here.gradient)) ** 0.5
        optimizer.step(problem)
        found.append((exact, optimizer.last_step.decrement))
    return found


def main() -> None:
    torch.set_num_threads(1)
    for name, settings in _METHODS.items():
        for seed in range(3):
            found = decrements(settings, seed)
            near = [pair for pair in found if pair[0] < 0.5]
            ratios = [new / old for (old, _), (new, _) in pairwise(near)]
            halves = ratios[: len(ratios) // 2], ratios[len(ratios) // 2 :]
            early, late = (statistics.geometric_mean(half or ratios) for half in halves)
            share = statistics.median((own / exact) ** 2 for exact, own in near)
            print(f"{name}, seed {seed}: {len(found)} steps, λ falls by {early:.2g} and then {late:.2g} a step", end="")
            print(f", and the squared decrement is {share:.2f} of λ²")


if __name__ == "__main__":
    main()
