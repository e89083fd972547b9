"""The paper's Lemma 1 and its convergence rates."""

from itertools import pairwise

import pytest
import torch

from hybrid_opt import SigmaSVD
from hybrid_opt.paper.problems import LogLinear


def decrement(problem, **options):
    """Of one step from x = 0, with the unit direction and the reduced eigenvalues."""
    problem.x.data.zero_()
    optimizer = SigmaSVD([problem.x], lr=1.0, **options)
    optimizer.step(problem)
    return optimizer.last_step.decrement, problem.x.detach().clone(), optimizer.last_step.eigenvalues


@pytest.mark.parametrize("subspace", ["uniform", "gaussian", "hashing"])
@pytest.mark.parametrize("seed", range(10))
def test_the_inequalities_between_the_decrements(seed, subspace):
    torch.manual_seed(seed)
    features, bounds = torch.randn(60, 15).double() * torch.logspace(0, -2, 15), torch.rand(60).double() + 0.1
    problem, size = LogLinear(features, bounds), int(torch.randint(3, 15, ()))
    rank = int(torch.randint(1, size - 1, ()))
    gradient, hessian = features.T @ (1 / bounds), features.T / bounds**2 @ features
    newton = -torch.linalg.solve(hessian, gradient)
    exact = float(-gradient @ newton) ** 0.5
    galerkin, _, sigma = decrement(problem, subspace=subspace, coarse_dim=size, seed=seed)
    truncated, direction, _ = decrement(problem, subspace=subspace, coarse_dim=size, rank=rank, seed=seed)

    slack = 1 + 1e-9
    assert float(newton @ hessian @ direction) == pytest.approx(truncated**2)
    assert direction @ hessian @ direction <= truncated**2 * slack
    assert (newton - direction) @ hessian @ (newton - direction) <= (exact**2 - truncated**2) * slack
    assert (sigma[-1] / sigma[rank]).sqrt() * galerkin <= truncated * slack
    assert truncated < galerkin < exact


def decrements(rank, anisotropy):
    """Newton decrements along a run on a self-concordant barrier whose Hessian tends to diag(2·scales²)."""
    scales = torch.cat([torch.tensor([30.0, 10.0]), torch.logspace(0, -anisotropy, 8)]).double()
    x, found = (torch.linspace(0.5, 0.9, 10).double() / scales).requires_grad_(), []
    optimizer = SigmaSVD([x], "full", rank=rank, convex=True)
    while len(found) < 30 and (not found or found[-1] > 1e-7):
        optimizer.step(lambda: -(-(scales * x).square()).log1p().sum())
        u = (scales * x).detach()
        found.append(float((2 * u**2 / (1 + u**2)).sum().sqrt()))
    return [after / before for before, after in pairwise(found)]


@pytest.mark.parametrize(("rank", "anisotropy"), [(None, 0.5), (2, 0.0)])
def test_convergence_is_super_linear_where_the_dropped_eigenvalues_are_equal(rank, anisotropy):
    ratios = decrements(rank, anisotropy)
    assert ratios[-1] < 0.01
    assert ratios[-1] < ratios[-2] < ratios[-3]


def test_it_is_linear_at_the_theorems_rate_where_they_are_not():
    assert decrements(2, 0.5)[-1] == pytest.approx(1 - 0.1, abs=0.01)
