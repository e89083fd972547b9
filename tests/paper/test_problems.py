import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from hybrid_opt import SigmaSVD
from hybrid_opt.paper import baselines
from hybrid_opt.paper.problems import LeastSquares, Logistic, LogLinear, SquaredHinge
from tests.oracles import dense_derivatives

RNG = np.random.default_rng(0)
A = RNG.normal(size=(120, 12)) * (RNG.random((120, 12)) < 0.6)
CLASSES = (A @ RNG.normal(size=12) + RNG.normal(size=120) > 0).astype(float)
BOUNDS = RNG.random(120) + 0.1
a, b, signs = torch.tensor(A), torch.tensor(BOUNDS), torch.tensor(2 * CLASSES - 1)

# Each problem, and the paper's formula for it.
PROBLEMS = {
    "least squares": (
        lambda m: LeastSquares(m, CLASSES),
        lambda x: ((signs + 1) / 2 - (a @ x).sigmoid()).square().mean(),
    ),
    "log-linear": (lambda m: LogLinear(m, BOUNDS), lambda x: -(b - a @ x).log().sum()),
    "logistic": (
        lambda m: Logistic(m, CLASSES, 0.01),
        lambda x: (-signs * (a @ x)).exp().log1p().mean() + 0.005 * x @ x,
    ),
    "svm": (
        lambda m: SquaredHinge(m, CLASSES, 3.0),
        lambda x: x @ x / 2 + 1.5 * (1 - signs * (a @ x)).relu().square().sum(),
    ),
}


def optimum(name):
    if name == "logistic":
        return LogisticRegression(C=1 / 1.2, fit_intercept=False, tol=1e-12).fit(A, CLASSES).coef_[0]
    if name == "svm":
        return LinearSVC(C=1.5, fit_intercept=False, dual=False, tol=1e-12).fit(A, CLASSES).coef_[0]
    return optimize.minimize(
        lambda x: -np.log(slack).sum() if ((slack := BOUNDS - A @ x) > 0).all() else np.inf,
        np.zeros(12),
        jac=lambda x: A.T @ (1 / (BOUNDS - A @ x)),
        hess=lambda x: A.T / (BOUNDS - A @ x) ** 2 @ A,
        method="trust-exact",
    ).x


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", PROBLEMS)
def test_closed_forms_match_autograd_on_the_papers_formulas(name, form):
    make, formula = PROBLEMS[name]
    problem = make(form(A))
    problem.x.data.normal_(std=0.01 if name == "log-linear" else 0.5)
    gradient, hessian = dense_derivatives(lambda: formula(problem.x), [problem.x])
    here, indices, vectors = problem.closed_form(), torch.tensor([7, 2, 9, 2]), torch.randn(3, 12).double()
    torch.testing.assert_close((here.loss, problem()), (formula(problem.x),) * 2)
    torch.testing.assert_close(here.gradient, gradient)
    torch.testing.assert_close(here.block(indices), hessian[indices][:, indices])
    torch.testing.assert_close(here.products(vectors), vectors @ hessian)


@pytest.mark.parametrize(
    "options",
    [{"coarse_dim": 0.5}, {"coarse_dim": 8, "rank": 4}, {"subspace": "full", "rank": 4, "convex": True}]
    + [{"subspace": name, "coarse_dim": 6} for name in ("gaussian", "hashing", "krylov")],
)
@pytest.mark.parametrize("name", ["log-linear", "logistic", "svm"])
def test_convex_problems_reach_another_librarys_optimum(name, options):
    problem = PROBLEMS[name][0](sparse.csr_array(A))
    optimizer = SigmaSVD([problem.x], **options)
    for _ in range(400):
        if not optimizer.converged:
            optimizer.step(problem)
    assert optimizer.converged
    np.testing.assert_allclose(problem.x.detach(), optimum(name), atol=2e-5)


@pytest.mark.parametrize(
    ("method", "iterations", "tolerance"),
    [
        (baselines.gradient_descent, 600, 1e-4),
        (lambda problem: baselines.gradient_descent(problem, 0.5), 300, 1e-4),
        (lambda problem: baselines.adam(problem, torch.Generator(), 30), 1200, 0.05),
        (lambda problem: baselines.newsamp(problem, torch.Generator(), 0.5, 6), 60, 1e-4),
        (baselines.cubic_newton, 15, 1e-4),
    ],
)
def test_baselines_reach_the_optimum(method, iterations, tolerance):
    problem = PROBLEMS["logistic"][0](A)
    steps = method(problem)
    for _ in range(iterations):
        next(steps)
    np.testing.assert_allclose(problem.x.detach(), optimum("logistic"), atol=tolerance)


@pytest.mark.parametrize("slopes", [[0.3, -1.0, 2.0], [0.0, 0.1, 0.1], [0.0, 0.0, 0.0]])
def test_the_cubic_step_is_the_models_global_minimum(slopes):
    values, slopes = np.array([-2.0, 0.5, 3.0]), np.array(slopes)

    def model(s):
        return slopes @ s + values @ s**2 / 2 + 1.5 / 6 * np.linalg.norm(s) ** 3

    best = min(optimize.minimize(model, start).fun for start in np.random.default_rng(0).normal(size=(8, 3)))
    assert model(baselines.cubic_step(torch.tensor(values), torch.tensor(slopes), 1.5).numpy()) == pytest.approx(best)


def test_a_wide_log_linear_problem_is_called_unbounded_and_never_converges():
    with pytest.warns(RuntimeWarning, match="unbounded below"):
        problem = LogLinear(A[:5], BOUNDS[:5])
    optimizer = SigmaSVD([problem.x])
    for _ in range(60):
        optimizer.step(problem)
        assert not optimizer.converged
    assert problem() < -40


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LeastSquares(A, 2 * CLASSES), r"\[0, 1\]"),
        (lambda: LogLinear(A, -BOUNDS), "outside the domain"),
        (lambda: Logistic(A, BOUNDS), "two values"),
        (lambda: Logistic(A, CLASSES[:9]), "120 rows"),
        (lambda: Logistic(A * np.nan, CLASSES), "finite"),
    ],
)
def test_bad_problems(make, message):
    with pytest.raises(ValueError, match=message):
        make()
