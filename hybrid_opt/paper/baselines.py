"""The methods that the paper compares with. Each is a generator that moves `problem.x` once for every `next`."""

from collections.abc import Iterator

import torch
from scipy.optimize import brentq
from torch import Tensor

from hybrid_opt.curvature.sizes import require_memory
from hybrid_opt.curvature.spectrum import decompose
from hybrid_opt.paper.problems import Expansion, Problem
from hybrid_opt.solver.direction import TruncatedInverse
from hybrid_opt.solver.search import armijo

_ALPHA, _BETA, _NU = 1e-3, 0.7, 1e-10


def _search(problem: Problem, x: Tensor, here: Expansion, direction: Tensor) -> Tensor:
    slope = float(here.gradient @ direction)
    found = armijo(lambda t: float(problem.value(x + t * direction)), float(here.loss), slope, _ALPHA, _BETA)
    return x + found.argument * direction if found else x


def _hessian(problem: Problem) -> Tensor:
    size = len(problem.x)
    require_memory(
        32 * size**2, f"the dense Hessian of {size:,} features", "leave newsamp and cubic out of the methods"
    )
    return problem.closed_form().block(torch.arange(size))


def gradient_descent(problem: Problem, momentum: float = 0.0) -> Iterator[None]:
    """With `momentum`, Nesterov's accelerated form.

    An extrapolation that raises the loss is dropped: Armijo's steps are too long for momentum, and it would diverge.
    """
    x = problem.x.detach()
    previous = x.clone()
    while True:
        start = x + momentum * (x - previous)
        if momentum and not problem.value(start) <= problem.value(x):
            start = x.clone()
        previous, here = x.clone(), Expansion(problem, start)
        x.copy_(_search(problem, start, here, -here.gradient))
        yield


def adam(problem: Problem, generator: torch.Generator, batch_size: int = 128) -> Iterator[None]:
    """The paper's settings. One iteration is one pass over the data."""
    optimizer = torch.optim.Adam([problem.x], 1e-3, betas=(0.9, 0.99), fused=True)
    while True:
        for rows in torch.randperm(len(problem.targets), generator=generator).split(batch_size):
            problem.x.grad = problem.sample(rows).closed_form().gradient
            optimizer.step()
        yield


def newsamp(problem: Problem, generator: torch.Generator, share: float, rank: int | None) -> Iterator[None]:
    """Erdogdu and Montanari (2015): the truncated inverse of the Hessian on a share of the rows."""
    x, count = problem.x.detach(), len(problem.targets)
    while True:
        rows = torch.randperm(count, generator=generator)[: max(1, round(share * count))]
        spectrum = decompose(_hessian(problem.sample(rows)), len(x), rank, generator)
        here = problem.closed_form()
        x.copy_(_search(problem, x, here, -TruncatedInverse(spectrum, rank, _NU).solve(here.gradient)))
        yield


def cubic_newton(problem: Problem) -> Iterator[None]:
    """Nesterov and Polyak (2006): M doubles until the cubic model bounds the loss, and halves after each step."""
    x, weight = problem.x.detach(), 1.0
    while True:
        here = problem.closed_form()
        values, vectors = torch.linalg.eigh(_hessian(problem))
        slopes = vectors.T @ here.gradient
        for _ in range(100):
            step = cubic_step(values, slopes, weight)
            model = slopes @ step + values @ step.square() / 2 + weight / 6 * step.norm() ** 3
            if problem.value(x + vectors @ step) <= here.loss + model:
                x += vectors @ step
                break
            weight *= 2
        weight = min(max(weight / 2, 1e-30), 1e30)
        yield


def cubic_step(values: Tensor, slopes: Tensor, weight: float) -> Tensor:
    """The minimizer of g's + s'Λs/2 + M‖s‖³/6, for ascending eigenvalues Λ: s = −g / (Λ + M‖s‖/2)."""
    least = max(0.0, -float(values[0]))

    def step(extra: float) -> Tensor:
        return -slopes / (values + least + extra)

    def excess(extra: float) -> float:
        return float(step(extra).norm()) - 2 * (least + extra) / weight

    low, high = 1e-100, 2 * float(weight * slopes.norm()) ** 0.5 + 1e-100
    if excess(low) > 0:
        return step(brentq(excess, low, high, xtol=1e-100, maxiter=1000))
    # The gradient has no part along the lowest eigenvector, which makes up the missing length.
    found = step(low)
    found[0] += max((2 * least / weight) ** 2 - float(found @ found), 0.0) ** 0.5
    return found
