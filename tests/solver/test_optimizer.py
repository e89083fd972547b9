import copy

import pytest
import torch
from torch import nn

from hybrid_opt import SigmaSVD
from tests import training, zoo
from tests.oracles import dense_derivatives, truncated_inverse, vector


@pytest.mark.parametrize("rank", [None, 4])
def test_a_step_is_algorithm_1(rank):
    model, closure = zoo.problem()
    params = list(model.parameters())
    start, (gradient, hessian), before = vector(params), dense_derivatives(closure, params), closure().item()
    optimizer = SigmaSVD(params, coarse_dim=12, rank=rank)
    assert optimizer.step(closure).item() == before
    end = vector(params)
    chosen = (end != start).nonzero()[:, 0]
    assert len(chosen) == 12

    direction, size = torch.zeros_like(start), 1.0
    direction[chosen] = -truncated_inverse(hessian[chosen][:, chosen], rank) @ gradient[chosen]
    while True:
        nn.utils.vector_to_parameters(start + size * direction, params)
        if closure() <= before + 1e-3 * size * gradient @ direction:
            break
        size *= 0.7
    torch.testing.assert_close(end, start + size * direction)
    assert optimizer.last_step.step_size == pytest.approx(size)
    assert optimizer.last_step.decrement**2 == pytest.approx(float(-gradient @ direction))


def test_the_momentum_variant_follows_the_papers_update():
    model, closure = zoo.problem()
    params, average = list(model.parameters()), 0
    optimizer = SigmaSVD(params, coarse_dim=6, nu=1e-4, lr=0.02, momentum=0.9)
    for k in (1, 2, 3):
        start, (gradient, hessian) = vector(params), dense_derivatives(closure, params)
        optimizer.step(closure)
        moved = vector(params) - start
        chosen, average = moved.nonzero()[:, 0], 0.9 * average + 0.1 * gradient
        expected = -0.02 * truncated_inverse(hessian[chosen][:, chosen], nu=1e-4) @ average[chosen] / (1 - 0.9**k)
        assert len(chosen) == 6
        torch.testing.assert_close(moved[chosen], expected)


@pytest.mark.parametrize("convex", [False, True])
def test_low_rank_newton_needs_no_matrix(convex):
    # Its dense Hessian would take 320 GB.
    curvatures = torch.cat([torch.tensor([1e5, 2e4, 5e3]), torch.ones(199_997)]).double()
    x = torch.ones_like(curvatures).requires_grad_()
    SigmaSVD([x], "full", rank=3, convex=convex).step(lambda: (curvatures * x.square()).sum())
    assert x.abs().max() < 1e-4


def test_the_convex_form_refuses_negative_curvature():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="convex=False"):
        SigmaSVD([x], convex=True).step(lambda: x[0] ** 2 - x[1] ** 2)


@pytest.mark.parametrize("subspace", ["uniform", "full", "krylov", "gaussian"])
def test_an_exact_saddle_is_left_and_the_minimum_is_recognized(subspace):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer, outcomes = SigmaSVD([x], subspace), []
    for _ in range(12):
        optimizer.step(lambda: x[0] ** 2 + (x[1] ** 2 - 0.3) ** 2)
        outcomes.append(optimizer.last_step.outcome)
    assert (outcomes[0], outcomes[-1]) == ("negative curvature", "stationary")
    assert x.abs().tolist() == pytest.approx([0, 0.3**0.5], abs=1e-9)
    assert optimizer.converged


def test_a_subspace_that_misses_the_gradient_is_not_convergence():
    x = torch.zeros(1000, dtype=torch.float64, requires_grad=True)
    optimizer = SigmaSVD([x], coarse_dim=2)
    optimizer.step(lambda: x.square().sum() + x[0])
    assert optimizer.last_step.outcome == "stationary"
    assert not optimizer.converged


def test_the_search_stays_inside_the_domain():
    x = torch.tensor([10.0], dtype=torch.float64, requires_grad=True)
    optimizer = SigmaSVD([x])
    for _ in range(12):
        optimizer.step(lambda: (x - x.log()).sum())
    assert x.item() == pytest.approx(1)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_in_the_search_leaves_the_weights_as_they_were(error):
    model, closure = zoo.problem()
    start = vector(model.parameters())

    def failing():
        if not torch.equal(vector(model.parameters()), start):
            raise error
        return closure()

    with pytest.raises(error):
        SigmaSVD(model.parameters()).step(failing)
    assert torch.equal(vector(model.parameters()), start)


def test_a_closure_that_calls_backward_is_shown_the_fix():
    model, closure = zoo.problem()
    with pytest.raises(RuntimeError, match=r"(?s)called backward.*def closure"):
        SigmaSVD(model.parameters()).step(lambda: closure().backward())
    assert model[0].weight.grad is None
    with pytest.raises(RuntimeError, match="automatic_optimization = False"):
        training.fit(training.Regressor(optimizer=lambda m: SigmaSVD(m.parameters())), training.loader(), max_steps=1)


def test_dropout_masks_are_fixed_within_a_step():
    x, masks = torch.ones(20, requires_grad=True), []

    def closure():
        masks.append(torch.rand(20) > 0.5)
        return (masks[-1] * x).square().sum()

    optimizer = SigmaSVD([x])
    optimizer.step(closure)
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    optimizer.step(closure)
    assert not torch.equal(masks[-1], masks[0])


@pytest.mark.parametrize(
    "options",
    [
        {"coarse_dim": 9},
        {"coarse_dim": 9, "lr": 0.01, "momentum": 0.9, "nu": 1e-3},
        {"subspace": "krylov", "coarse_dim": 6, "damping": "auto"},
        {"subspace": "factored", "damping": "auto"},
    ],
)
def test_state_round_trips(options):
    def steps(optimizer, closure):
        for _ in range(3):
            optimizer.step(closure)

    (model, closure), (twin, twin_closure) = zoo.problem(), zoo.problem()
    optimizer = SigmaSVD(model.parameters(), **options)
    steps(optimizer, closure)
    torch.save(copy.deepcopy(optimizer).state_dict(), "state.pt")
    twin.load_state_dict(model.state_dict())
    resumed = SigmaSVD(twin.parameters(), **options, seed=5)
    resumed.load_state_dict(torch.load("state.pt", weights_only=True))
    steps(optimizer, closure)
    steps(resumed, twin_closure)
    training.assert_same_weights(model, twin)


def test_state_from_a_newer_format_is_refused():
    optimizer = SigmaSVD(zoo.mlp().parameters())
    state = optimizer.state_dict()
    state["sigmasvd"]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade hybrid_opt"):
        optimizer.load_state_dict(state)


@pytest.mark.parametrize(
    "options",
    [
        {"subspace": "random"},
        {"coarse_dim": 0},
        {"coarse_dim": 1.5},
        {"coarse_dim": True},
        {"rank": 0},
        {"rank": 9, "coarse_dim": 8},
        {"nu": 0},
        {"alpha": 0.5},
        {"beta": 1},
        {"lr": float("nan")},
        {"momentum": 0.9},
        {"damping": "high"},
        {"decomposition": "svd"},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SigmaSVD(zoo.mlp().parameters(), **options)


@pytest.mark.parametrize("options", [{"coarse_dim": 10**6}, {"coarse_dim": 0.9}, {"subspace": "full"}])
def test_a_size_beyond_memory_is_refused_at_once(options):
    with pytest.raises(ValueError, match="GB of memory"):
        SigmaSVD([torch.zeros(10**6, requires_grad=True)], **options)
