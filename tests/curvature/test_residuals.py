"""Squares and their gradients, against dense Jacobians from autograd."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual import layout
from hybrid_opt.curvature.residual.layout import Layout, Plans, survey
from hybrid_opt.curvature.residual.sketch import Sketch
from hybrid_opt.curvature.residual.subspace import Residual
from hybrid_opt.errors import NoSquaresError
from hybrid_opt.solver.damped import Damped
from tests import zoo
from tests.oracles import dense_basis, dense_jacobian, vector

WEIGHTS = torch.linspace(0.5, 2, 16, dtype=torch.float64)[:, None]
MASK = torch.arange(16) % 3 > 0

# A loss of the error e, which is 16 × 2, and the residuals whose squares it sums.
SPELLINGS = {
    "mse_loss": (lambda e: functional.mse_loss(e, torch.zeros_like(e)), lambda e: e / 32**0.5),
    "MSELoss, summed": (lambda e: nn.MSELoss(reduction="sum")(e, torch.ones_like(e)), lambda e: e - 1),
    "both sides learnt": (lambda e: functional.mse_loss(e[:, 0], e[:, 1]), lambda e: (e[:, 0] - e[:, 1]) / 4),
    "unreduced": (lambda e: (WEIGHTS * functional.mse_loss(e, 0 * e.detach(), reduction="none")).sum(), None),
    "power": (lambda e: (e**2).sum(), lambda e: e),
    "float power": (lambda e: torch.pow(e, 2.0).sum() / 4, lambda e: e / 2),
    "square": (lambda e: e.square().mean(0).sum(), lambda e: e / 4),
    "absolute": (lambda e: (e.abs() ** 2).sum(), lambda e: e),
    "product": (lambda e: (e * e).sum(), lambda e: e),
    "written twice": (lambda e: ((e - 1) * (e - 1)).sum(), lambda e: e),
    "weighted product": (lambda e: (WEIGHTS * e * e).sum(), None),
    "weighted square": (lambda e: (WEIGHTS * e**2).sum(), None),
    "dot": (lambda e: e.flatten() @ e.flatten(), lambda e: e),
    "weighted columns": (lambda e: sum(c.T @ (WEIGHTS * c) for c in e.split(1, 1)).sum(), None),
    "weighted rows": (lambda e: sum((WEIGHTS * c).T @ c for c in e.split(1, 1)).sum(), None),
    "relative norm": (lambda e: (e.norm() / 4) ** 2, lambda e: e / 4),
    "roots by row": (
        lambda e: (e.square().sum(1) ** 0.5).sum(),
        lambda e: e / (2 * e.detach().norm(dim=1, keepdim=True)).sqrt(),
    ),
    "logarithms by column": (lambda e: e.square().sum(0).log().sum(), lambda e: e / e.detach().norm(dim=0)),
    "without NaN": (lambda e: (e**2).nan_to_num().sum(), lambda e: e),
    "einsum": (lambda e: torch.einsum("ij,ij->", e, e), lambda e: e),
    "einsum by row": (lambda e: torch.einsum("ij,ij->i", e, e).sum(), lambda e: e),
    "norm": (lambda e: e.norm() ** 2, lambda e: e),
    "linalg norm": (lambda e: torch.linalg.norm(e).square(), lambda e: e),
    "norms by row": (lambda e: torch.linalg.vector_norm(e, dim=-1).pow(2).mean(), lambda e: e / 4),
    "mask before": (lambda e: e[MASK].square().sum(), lambda e: e[MASK]),
    "mask after": (lambda e: e.square()[MASK].sum(), lambda e: e[MASK]),
    "where": (lambda e: torch.where(MASK[:, None], e**2, 0.0).sum(), lambda e: e[MASK]),
    "two terms": (
        lambda e: 9 * e[:5, 0].square().sum() + (e[:, 1] ** 2).sum(),
        lambda e: torch.cat([3 * e[:5, 0], e[:, 1]]),
    ),
    "stacked terms": (lambda e: torch.stack([part.square().sum() for part in e.unbind(1)]).sum(), lambda e: e),
    "a square inside": (lambda e: (e**2 - e).square().sum(), lambda e: e**2 - e),
    "root": (lambda e: e.square().sum().sqrt(), lambda e: e / (2 * e.detach().norm()).sqrt()),
    "logarithm": (lambda e: e.square().sum().log(), lambda e: e / e.detach().norm()),
    "with a remainder": (lambda e: e.square().sum() + e.abs().sum() - e[0].square().sum().detach(), lambda e: e),
}


def sketch_of(params, closure, rows=1024):
    objective = Objective(params, closure)
    with twice_differentiable(torch.device("cpu")):
        return Sketch(objective, objective.evaluate(), rows, Plans(), torch.Generator().manual_seed(0))


def dense_rows(sketch):
    return torch.stack([sketch.rows.combine(unit) for unit in torch.eye(len(sketch.rows))])


def assert_is_gauss_newton(params, closure, residuals, tolerance=1e-9):
    sketch, jacobian = sketch_of(params, closure), dense_jacobian(residuals, params).double()
    rows, expected = dense_rows(sketch), jacobian.T @ jacobian
    assert (rows.T @ rows - expected).norm() <= tolerance * expected.norm()
    gradient = vector(torch.autograd.grad(closure(), params, materialize_grads=True))
    assert (2 * sketch.gradient - gradient).norm() <= tolerance * gradient.norm()


@pytest.mark.parametrize(("loss", "residuals"), SPELLINGS.values(), ids=SPELLINGS)
def test_squares_are_found_however_they_are_written(loss, residuals):
    model, (x, y) = zoo.mlp(nn.LayerNorm(5)).double(), zoo.regression(dtype=torch.float64)
    residuals = residuals or (lambda e: WEIGHTS.sqrt() * e)
    assert_is_gauss_newton(list(model.parameters()), lambda: loss(model(x) - y), lambda: residuals(model(x) - y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_samples_gradient_is_autograds(name, dtype):
    model, (x, y) = zoo.MODELS[name]().to(dtype), zoo.regression(dtype=dtype)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    params = list(model.parameters())
    assert_is_gauss_newton(params, lambda: (model(x) - y).square().sum(), lambda: model(x) - y, tolerance)


@pytest.mark.parametrize("joined", [False, True], ids=["a pass a term", "one pass"])
def test_an_inverse_problem_takes_the_fast_route_through_inner_derivatives(joined):
    problem = zoo.Diffusion(joined=joined).double()
    params = list(problem.parameters())
    assert_is_gauss_newton(params, problem.loss, lambda: torch.cat(problem.residuals()))
    objective = Objective(params, problem.loss)
    found = Layout(objective, objective.evaluate())
    assert all(jacobian.slow_size(jacobian.plan()) <= 1 for jacobian in found.jacobians)


def test_a_linear_layer_on_inputs_of_any_rank_takes_the_fast_route():
    model, x = zoo.mlp().double(), torch.randn(2, 3, 4, 6, dtype=torch.float64)
    params = list(model.parameters())
    assert_is_gauss_newton(params, lambda: model(x).square().sum(), lambda: model(x))
    assert survey(Objective(params, lambda: model(x).square().sum()), insist=False)


def test_wide_layers_are_stored_as_factors():
    model = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 2)).double()
    params, (x, y) = list(model.parameters()), zoo.regression(dtype=torch.float64)
    assert_is_gauss_newton(params, lambda: (model(x) - y).square().sum(), lambda: model(x) - y)
    sketch = sketch_of(params, lambda: (model(x) - y).square().sum())
    rows = dense_rows(sketch)
    assert sketch.rows.elements < rows.numel() / 2
    torch.testing.assert_close(sketch.rows.gram(), rows @ rows.T)


def test_a_penalty_counts_in_the_gradient_and_adds_no_rows():
    model, (x, y) = zoo.mlp().double(), zoo.regression(dtype=torch.float64)
    params = list(model.parameters())

    def loss():
        return (model(x) - y).square().sum() + 0.1 * sum(param.square().sum() for param in params)

    assert_is_gauss_newton(params, loss, lambda: model(x) - y)


@pytest.mark.parametrize(
    "loss",
    [
        lambda out, y: functional.cross_entropy(out, (y[:, 0] > 1).long()),
        functional.l1_loss,
        lambda out, y: (out * y).sum(),
        lambda out, y: (out[:, 0] * out[:, 1]).sum(),
    ],
)
def test_a_loss_without_squares_is_told_apart(loss):
    model, (x, y) = zoo.mlp(nn.LayerNorm(5)), zoo.regression()
    objective = Objective(list(model.parameters()), lambda: loss(model(x), y) + model[0].weight.square().sum())
    assert survey(objective, insist=False) is None
    with pytest.raises(NoSquaresError, match="mse_loss"):
        survey(objective, insist=True)


def test_layers_on_the_slow_route_are_not_tried_unasked():
    model, closure = zoo.problem("batchnorm")
    objective = Objective(list(model.parameters()), closure)
    assert survey(objective, insist=False) is None
    assert survey(objective, insist=True) > 0


def test_a_sketch_of_many_residuals_gives_nearly_the_exact_step():
    model, (x, y) = zoo.mlp().double(), zoo.regression(3000, torch.float64)
    params = list(model.parameters())
    objective = Objective(params, lambda: (model(x) - y).square().sum())
    sketch = sketch_of(params, objective.evaluate, rows=400)
    assert len(sketch.rows) <= 400
    jacobian = dense_jacobian(lambda: model(x), params)
    matrix, gradient = jacobian.T @ jacobian, jacobian.T @ (model(x) - y).detach().flatten()
    matrix += 1e-3 * dense_rows(sketch).square().sum() / len(matrix) * torch.eye(len(matrix))
    exact = -torch.linalg.solve(matrix, gradient)
    error = Damped(objective, sketch, scaled=False).step(1e-3) - exact
    assert error @ matrix @ error < 0.02 * (exact @ matrix @ exact)


def test_the_rows_keep_to_the_memory_budget(monkeypatch):
    monkeypatch.setattr(layout, "ROW_BYTES", 20_000)
    model, (x, y) = zoo.mlp(), zoo.regression(3000)
    sketch = sketch_of(list(model.parameters()), lambda: functional.mse_loss(model(x), y))
    assert 10_000 < 8 * sketch.rows.elements <= 20_000


def test_the_coarse_model_has_the_jacobians_singular_values():
    model, (x, y) = zoo.mlp().double(), zoo.regression(6, torch.float64)
    params = list(model.parameters())
    coarse = Residual().coarse_model(Objective(params, lambda: (model(x) - y).square().sum()), torch.Generator())
    jacobian, basis = dense_jacobian(lambda: model(x), params), dense_basis(coarse)
    torch.testing.assert_close(coarse.hessian.diag(), 2 * torch.linalg.svdvals(jacobian) ** 2)
    torch.testing.assert_close(coarse.hessian, 2 * basis.T @ jacobian.T @ jacobian @ basis)
    torch.testing.assert_close(basis @ coarse.gradient, 2 * jacobian.T @ (model(x) - y).detach().flatten())
