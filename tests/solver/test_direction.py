import pytest
import torch

from hybrid_opt.curvature.spectrum import decompose, equilibration
from hybrid_opt.solver.direction import TruncatedInverse, bounded_solve
from hybrid_opt.solver.search import armijo, descend, refine
from tests.oracles import truncated_inverse


def with_spectrum(values):
    rotation = torch.linalg.qr(torch.randn(len(values), len(values)).double()).Q
    return rotation * torch.tensor(values, dtype=torch.float64) @ rotation.T, rotation


def inverse(hessian, rank, floor=1e-10, damping=0.0, method="eigh"):
    return TruncatedInverse(decompose(hessian, len(hessian), rank, torch.Generator(), method), rank, floor, damping)


@pytest.mark.parametrize("rank", [None, 1, 3, 5])
def test_truncation_keeps_the_largest_magnitudes_and_floors_the_rest(rank):
    hessian, _ = with_spectrum([3, -7, 0.5, -0.1, 0, 1e-5])
    gradient, expected = torch.randn(6).double(), truncated_inverse(hessian, rank, nu=1e-3)
    found = inverse(hessian, rank, floor=1e-3)
    torch.testing.assert_close(found.solve(gradient), expected @ gradient)
    torch.testing.assert_close(found.matrix(-1), expected)
    torch.testing.assert_close(found.matrix(1) @ expected, torch.eye(6).double())


def test_a_huge_inverse_for_the_rest_does_not_swamp_the_kept_part():
    hessian, rotation = with_spectrum([1e6, 2e6, 0, 0])
    solution = inverse(hessian, 2).solve(rotation[:, 0] + 1e-12 * rotation[:, 3])
    assert float(rotation[:, 0] @ solution) == pytest.approx(1e-6, rel=1e-6)


def test_damping_is_relative_to_the_largest_magnitude():
    found = inverse(torch.diag(torch.tensor([-10.0, 1.0])).double(), None, damping=0.1).solve(torch.ones(2).double())
    assert found.tolist() == pytest.approx([1 / 11, 1 / 2])


def test_the_randomized_decomposition_keeps_signs():
    values = [(-0.6) ** i for i in range(80)]
    found = inverse(with_spectrum(values)[0], 5, method="randomized").spectrum.values
    assert len(found) < 80
    assert found[:6].tolist() == pytest.approx(values[:6], rel=1e-8)


def test_equilibration_gives_a_unit_diagonal_or_stays_finite_at_a_saddle():
    grades = torch.tensor([1e-8, 1.0, 1e5]).double()
    hessian = with_spectrum([1, 1.5, 2])[0] * grades * grades[:, None]
    torch.testing.assert_close(equilibration(hessian), hessian.diag().rsqrt(), rtol=1e-4, atol=0)
    assert equilibration(torch.tensor([[0, 4, 0], [4, 0, 0], [0, 0, 0]]).double()).tolist() == [0.5, 0.5, 1]


@pytest.mark.parametrize(("radius", "limit"), [(5.0, torch.inf), (torch.inf, 5.0)])
def test_a_bound_holds_back_only_the_column_that_needs_a_long_move(radius, limit):
    ones, scale = torch.ones(2).double(), torch.tensor([1.0, 1e6]).double()
    short, long = bounded_solve(torch.eye(2).double(), ones, scale, radius, limit * ones)
    assert short == pytest.approx(1, rel=1e-3)
    assert 2 < long <= 5


def test_searches_reject_what_is_not_finite_and_give_up():
    assert armijo(lambda t: torch.inf if t > 0.5 else -t, 0.0, -1.0, 1e-3, 0.7).argument == pytest.approx(0.49)
    assert armijo(lambda t: torch.nan, 0.0, -1.0, 1e-3, 0.7) is None
    assert descend(lambda t: torch.nan, 0.0, 1.0, 0.5, tries=5) is None


@pytest.mark.parametrize("first", [1 / 64, 1.0, 3.9, 64.0])
def test_descend_finds_the_grids_minimum_from_either_side(first):
    assert descend(lambda t: (t - 2) ** 2, 4.0, first, 0.5, tries=12).argument == pytest.approx(2, rel=0.03)


def test_refine_follows_rosenbrocks_valley():
    def slope(point):
        x = point.clone().requires_grad_()
        loss = (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        return loss.detach(), torch.autograd.grad(loss, x)[0]

    point, _ = refine(slope, torch.zeros(2).double(), torch.diag(torch.tensor([0.1, 0.005])).double(), 48)
    assert point.tolist() == pytest.approx([1, 1], abs=1e-5)
