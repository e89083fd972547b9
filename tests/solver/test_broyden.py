import math

import pytest
import torch

from hybrid_opt.solver import broyden
from hybrid_opt.solver.broyden import Inverse
from hybrid_opt.solver.search import Sloped, wolfe


def as_matrix(inverse):
    return torch.stack([inverse.times(unit) for unit in torch.eye(inverse.rows.shape[1], dtype=torch.float64)])


def updates(inverse, count):
    """Steps on a convex function that is not quadratic. Yields the matrix before each, s, y, and the next direction."""
    size = inverse.rows.shape[1]
    mixing = torch.randn(3 * size, size, dtype=torch.float64) * torch.logspace(-1, 0, size)
    point = torch.randn(size, dtype=torch.float64)
    gradient = mixing.T @ (mixing @ point - 1).tanh()
    for _ in range(count):
        before = as_matrix(inverse)
        direction = -before @ gradient
        length = 0.02 / float(direction.norm())
        point = point + length * direction
        old, gradient = gradient, mixing.T @ (mixing @ point - 1).tanh()
        following = inverse.update(direction, length, old, gradient)
        yield before, length * direction, gradient - old, gradient, following


@pytest.mark.parametrize("dense", [True, False])
def test_an_update_is_a_scaled_member_of_broydens_family(dense, monkeypatch):
    monkeypatch.setattr(broyden, "is_dense", lambda *_: dense)
    inverse = Inverse.like(torch.zeros(20, dtype=torch.float64), 0.1)
    for before, s, y, gradient, following in updates(inverse, 40):
        # The family in its form for the Hessian B, which the code never uses.
        hessian = before.inverse()
        image, b, h = hessian @ s, float(s @ hessian @ s / (y @ s)), float(y @ before @ y / (y @ s))
        tau, phi = broyden._self_scaling(b, h, 20)
        theta, v = (1 - phi) / (1 + phi * (b * h - 1)), y / (y @ s) - image / (s @ image)
        scaled = hessian - image.outer(image) / (s @ image) + theta * (s @ image) * v.outer(v)
        expected = (tau * scaled + y.outer(y) / (y @ s)).inverse()
        after = as_matrix(inverse)
        assert (after - expected).norm() < 1e-6 * expected.norm()
        torch.testing.assert_close(after @ y, s)
        torch.testing.assert_close(following, -after @ gradient)
    assert (inverse.base is not None) == dense


def test_a_full_subspace_is_cut_and_stays_positive_definite(monkeypatch):
    monkeypatch.setattr(broyden, "_DENSE_BYTES", 0)
    monkeypatch.setattr(broyden, "_MOST_ROWS", 12)
    inverse = Inverse.like(torch.zeros(30, dtype=torch.float64), 0.1)
    for before, *_ in updates(inverse, 30):
        assert torch.linalg.eigvalsh(before).min() > 0
    assert (inverse.base, inverse.rows.shape) == (None, (12, 30))


@pytest.mark.parametrize("minimum", [1e-4, 0.3, 1, 500])
def test_the_search_meets_the_strong_wolfe_conditions_inside_the_domain(minimum):
    def along(t):
        if t > 3 * minimum:
            return Sloped(t, math.inf, math.nan, None)
        return Sloped(t, math.cosh(t / minimum - 1), math.sinh(t / minimum - 1) / minimum, None)

    start = along(0)
    found = wolfe(along, start)
    assert found.value <= start.value + 1e-4 * found.length * start.slope
    assert abs(found.slope) <= 0.9 * abs(start.slope)
