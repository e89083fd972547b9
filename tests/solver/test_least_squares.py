"""`SigmaSVD(subspace="residual")`."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from hybrid_opt import SigmaSVD
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.solver import gauss_newton
from hybrid_opt.tasks.networks import perceptron
from tests import zoo
from tests.oracles import dense_jacobian, truncated_inverse, vector


@pytest.mark.parametrize("rows", [4, 50, 5000])
def test_a_linear_problem_is_solved_in_one_step(rows):
    model, (x, y) = nn.Linear(6, 2, bias=False).double(), zoo.regression(rows, torch.float64)
    nn.init.zeros_(model.weight)
    optimizer = SigmaSVD(model.parameters(), "residual")
    optimizer.step(lambda: functional.mse_loss(model(x), y))
    torch.testing.assert_close(model.weight.T, torch.linalg.pinv(x) @ y)
    for _ in range(2):
        optimizer.step(lambda: functional.mse_loss(model(x), y))
    assert optimizer.converged


def test_an_excursion_that_resumes_at_a_minimum_ends_there(monkeypatch):
    """Rounding can make the point ahead the better one, with no step left from it."""
    monkeypatch.setattr(gauss_newton, "_search", lambda *args: None)
    model, (x, y) = nn.Linear(6, 2, bias=False).double(), zoo.regression(50, torch.float64)
    objective, origin = Objective([model.weight], lambda: functional.mse_loss(model(x), y)), vector([model.weight])
    solution = (torch.linalg.pinv(x) @ y).T.flatten()
    state = gauss_newton.GaussNewtonState(ahead=solution, loss=objective.value_at(origin))
    stride = gauss_newton.full_batch_stride(objective, origin, state, torch.Generator(), 1000)
    assert stride.stuck
    assert torch.equal(stride.point, solution)


def test_with_a_rank_the_step_is_the_papers_on_the_gauss_newton_matrix():
    model, (x, y) = zoo.mlp().double(), zoo.regression(6, torch.float64)
    params = list(model.parameters())
    start, jacobian = vector(params), dense_jacobian(lambda: model(x), params)
    gradient = 2 * jacobian.T @ (model(x) - y).detach().flatten()
    SigmaSVD(params, "residual", rank=4, lr=0.1).step(lambda: (model(x) - y).square().sum())
    torch.testing.assert_close(vector(params), start - 0.1 * truncated_inverse(2 * jacobian.T @ jacobian, 4) @ gradient)


def test_a_penalty_leads_to_the_ridge_solution():
    model, (x, y) = nn.Linear(6, 2, bias=False).double(), zoo.regression(4, torch.float64)
    optimizer = SigmaSVD(model.parameters(), "residual")
    for _ in range(150):
        optimizer.step(lambda: (model(x) - y).square().sum() + model.weight.square().sum())
    torch.testing.assert_close(model.weight.T, torch.linalg.solve(x.T @ x + torch.eye(6), x.T @ y), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-2), (torch.float64, 1e-3)])
@pytest.mark.slow
def test_an_inverse_problem_finds_its_coefficient(dtype, tolerance):
    problem = zoo.Diffusion().to(dtype)
    optimizer = SigmaSVD(problem.parameters(), "residual")
    losses = [float(optimizer.step(problem.loss)) for _ in range(60)]
    assert losses == sorted(losses, reverse=True)
    assert problem.coefficient.item() == pytest.approx(2, abs=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_fresh_batches_reach_an_error_that_adam_does_not(dtype):
    def trained(make, steps):
        torch.manual_seed(0)
        model = perceptron([2, 16, 16, 1], "tanh").to(dtype)
        optimizer = make(model.parameters())

        def loss(x):
            return functional.mse_loss(model(x), (2 * x.prod(1, keepdim=True)).sin())

        for x in torch.rand(steps, 64, 2, dtype=dtype):
            if isinstance(optimizer, SigmaSVD):
                optimizer.step(lambda x=x: loss(x))
            else:
                optimizer.zero_grad()
                optimizer.step(lambda x=x: loss(x).backward())
        return loss(torch.rand(2000, 2, dtype=dtype))

    adam = trained(lambda params: torch.optim.Adam(params, 0.01), 1000)
    assert trained(lambda params: SigmaSVD(params, "residual"), 100) < 0.05 * adam


def test_a_loss_without_squares_gets_a_clear_error():
    model, (x, y) = zoo.mlp(), zoo.regression()
    start = vector(model.parameters())
    with pytest.raises(ValueError, match=r"sums squares.*another subspace"):
        SigmaSVD(model.parameters(), "residual").step(lambda: functional.l1_loss(model(x), y))
    assert torch.equal(vector(model.parameters()), start)


def test_a_point_with_no_gradients_stays_put():
    x = torch.zeros(2, requires_grad=True)
    optimizer = SigmaSVD([x], "residual")
    optimizer.step(lambda: (x.prod() - 1) ** 2)
    assert (x.tolist(), optimizer.last_step.outcome) == ([0, 0], "stationary")
