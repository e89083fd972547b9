import pytest
import torch

from hybrid_opt import SigmaSVD
from hybrid_opt.curvature import factored
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.subspaces import make_subspace
from tests import zoo
from tests.oracles import dense_basis, dense_derivatives, vector


def coarse_model(subspace, model, closure, coarse_dim=10, seed=0):
    objective = Objective(list(model.parameters()), closure)
    made = make_subspace(subspace, coarse_dim, None)
    return made, made.coarse_model(objective, torch.Generator().manual_seed(seed))


def assert_exact(coarse, model, closure):
    gradient, hessian = dense_derivatives(closure, list(model.parameters()))
    basis = dense_basis(coarse)
    torch.testing.assert_close(coarse.hessian, basis.T @ hessian @ basis, rtol=1e-8, atol=1e-12)
    torch.testing.assert_close(coarse.gradient, basis.T @ gradient, rtol=1e-8, atol=1e-12)
    torch.testing.assert_close(coarse.basis.restrict(gradient), basis.T @ gradient)
    assert coarse.loss == pytest.approx(closure().item())
    return basis


@pytest.mark.parametrize("subspace", zoo.SUBSPACES)
class TestContract:
    def test_is_exact_with_full_column_rank(self, subspace):
        model, closure = zoo.problem()
        basis = assert_exact(coarse_model(subspace, model, closure)[1], model, closure)
        assert torch.linalg.matrix_rank(basis) == basis.shape[1]

    def test_repeats_and_touches_nothing(self, subspace):
        model, closure = zoo.problem()
        weights, state = vector(model.parameters()), torch.get_rng_state()
        first, second = (coarse_model(subspace, model, closure)[1] for _ in range(2))
        assert torch.equal(first.hessian, second.hessian)
        assert torch.equal(vector(model.parameters()), weights)
        assert torch.equal(torch.get_rng_state(), state)
        assert all(param.grad is None for param in model.parameters())

    @pytest.mark.parametrize("damping", [0.0, "auto"])
    def test_steps_descend(self, subspace, damping):
        model, closure = zoo.problem()
        optimizer = SigmaSVD(model.parameters(), subspace, coarse_dim=10, damping=damping)
        losses = [optimizer.step(closure).item() for _ in range(8)]
        assert losses == sorted(losses, reverse=True)
        assert losses[-1] < 0.8 * losses[0]


@pytest.mark.parametrize("subspace", ["full", "krylov", "factored"])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_architecture_is_exact(subspace, name):
    model, closure = zoo.problem(name)
    with twice_differentiable(torch.device("cpu")):
        made, coarse = coarse_model(subspace, model, closure)
        assert_exact(coarse, model, closure)
    # The structured passes must be right by themselves, not be saved by the fallback.
    assert subspace != "factored" or made.state.structured


def test_factored_falls_back_when_its_passes_disagree_with_a_plain_product(monkeypatch):
    real = factored.layer_model

    def wrong_with_layers(local, layers, *rest):
        gradient, hessian = real(local, layers, *rest)
        return gradient, hessian * (2 if layers else 1)

    monkeypatch.setattr(factored, "layer_model", wrong_with_layers)
    model, closure = zoo.problem()
    made, coarse = coarse_model("factored", model, closure)
    assert made.state.structured is False
    assert_exact(coarse, model, closure)


def test_factored_layers_share_columns_beyond_coarse_dim():
    model, closure = zoo.problem("layernorm")
    assert assert_exact(coarse_model("factored", model, closure, coarse_dim=2)[1], model, closure).shape[1] == 2


@pytest.mark.parametrize("rows", [3, 40])
def test_factored_column_is_the_gradient_whitened_on_both_sides(rows):
    layer, x, y = torch.nn.Linear(6, 5).double(), torch.randn(rows, 6).double() + 3, torch.randn(rows, 5).double()
    _, coarse = coarse_model("factored", layer, lambda: (layer(x) - y).square().sum())

    def damped_inverse(samples, floor=0.0):
        moment = samples.T @ samples / rows
        return torch.linalg.inv(moment + (0.3 * moment.trace() / min(samples.shape) + floor) * torch.eye(len(moment)))

    slopes, centred = (layer(x) - y).detach(), x - x.mean(0)
    floor = 1e-6 * x.square().sum() / rows / min(x.shape)
    expected = (damped_inverse(slopes) @ slopes.T @ centred @ damped_inverse(centred, floor)).flatten()
    found = dense_basis(coarse)[:30, 0]
    torch.testing.assert_close(found / found.norm(), expected / expected.norm())


@pytest.mark.parametrize("options", [{"padding": "same", "dilation": 2}, {"stride": (2, 1), "padding": (1, 0)}])
def test_a_convolution_is_whitened_like_the_linear_layer_on_its_patches(options):
    conv, images = torch.nn.Conv2d(2, 3, 3, **options).double(), torch.randn(4, 2, 6, 5).double()
    linear = torch.nn.Linear(18, 3).double()
    linear.load_state_dict({"weight": conv.weight.flatten(1), "bias": conv.bias})
    numeric = options | ({"padding": 2} if options["padding"] == "same" else {})
    patches = torch.nn.functional.unfold(images, 3, **numeric).transpose(1, 2)
    _, one = coarse_model("factored", conv, lambda: conv(images).sin().sum())
    _, other = coarse_model("factored", linear, lambda: linear(patches).sin().sum())
    torch.testing.assert_close(dense_basis(one), dense_basis(other))


def test_krylov_spans_the_powers_of_the_hessian_and_the_last_step():
    model, closure = zoo.problem()
    gradient, hessian = dense_derivatives(closure, list(model.parameters()))
    subspace, step = make_subspace("krylov", 4, None), torch.randn_like(gradient)
    subspace.remember(step)
    basis = dense_basis(subspace.coarse_model(Objective(list(model.parameters()), closure), torch.Generator()))
    for member in (gradient, hessian @ gradient, hessian @ hessian @ gradient, step):
        torch.testing.assert_close(basis @ (basis.T @ member), member)


def test_hashing_has_three_entries_in_each_row():
    basis = dense_basis(coarse_model("hashing", *zoo.problem())[1])
    assert ((basis != 0).sum(1) == 3).all()


@pytest.mark.parametrize(("coarse_dim", "size"), [(7, 7), (0.5, 34), (1.0, 69), (1, 1), (500, 69)])
def test_coarse_dim_is_a_count_or_a_fraction(coarse_dim, size):
    assert len(coarse_model("uniform", *zoo.problem(), coarse_dim)[1].gradient) == size


def test_a_users_subspace_of_the_wrong_shape_is_named():
    class Transposed:
        def prolongation(self, gradient, generator):
            return gradient[None]

    with pytest.raises(ValueError, match=r"shape \(69, N\), not \(1, 69\)"):
        coarse_model(Transposed(), *zoo.problem())
