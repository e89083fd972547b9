import pytest
import torch

from hybrid_opt import reduced_hessian, suggest_sizes
from hybrid_opt.curvature import derivatives
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.unit_passes import hessian_block
from hybrid_opt.tasks.autoencoder import Autoencoder
from tests import zoo
from tests.oracles import dense_derivatives


@pytest.mark.parametrize("name", zoo.MODELS)
def test_matches_the_dense_hessian_in_any_order_and_with_repeats(name, monkeypatch):
    monkeypatch.setattr(derivatives, "CHUNK_BYTES", 50_000)
    model, closure = zoo.problem(name)
    with twice_differentiable(torch.device("cpu")):
        _, hessian = dense_derivatives(closure, list(model.parameters()))
    indices = torch.randint(len(hessian), (30,))
    torch.testing.assert_close(reduced_hessian(closure, model, indices), hessian[indices][:, indices])


def test_frozen_parameters_keep_their_place_and_stay_frozen():
    model, closure = zoo.problem()
    _, hessian = dense_derivatives(closure, list(model.parameters()))
    model[0].requires_grad_(False)
    torch.testing.assert_close(reduced_hessian(closure, model, [0, 68]), hessian[[0, 68]][:, [0, 68]])
    assert not model[0].weight.requires_grad


def test_a_float32_autoencoder_takes_one_plain_product_and_a_pass_for_each_unit():
    model, images = Autoencoder((64, 40, 20, 10, 4)), torch.rand(32, 64)
    objective = Objective(list(model.parameters()), lambda: model.errors(images).mean())
    indices = torch.randperm(objective.size)[:400]
    hessian_block(objective.autograd(find_layers=True), indices)
    assert objective.passes <= 1 + 2 + 4 + (40 + 20 + 10) * 2 + 2 * 4 + 64


@pytest.mark.parametrize("bypass", [False, True])
@pytest.mark.parametrize("chunk_bytes", [20_000, 10**8])
def test_passes_stop_at_a_narrow_layer_unless_the_signal_goes_around_it(bypass, chunk_bytes, monkeypatch):
    def forward(parts, x):
        wide = parts.first(x).tanh()
        return parts.last(parts.third(parts.neck(parts.second(wide).sigmoid()).tanh()).tanh() + bypass * wide)

    monkeypatch.setattr(derivatives, "CHUNK_BYTES", chunk_bytes)
    sizes = {"first": (6, 8), "second": (8, 5), "neck": (5, 2), "third": (2, 8), "last": (8, 3)}
    model = zoo.Net(forward, **{name: torch.nn.Linear(*size) for name, size in sizes.items()}).double()
    params, x = list(model.parameters()), zoo.regression(dtype=torch.float64)[0]
    objective = Objective(params, lambda: model(x).logsumexp(1).mean())
    _, hessian = dense_derivatives(objective.evaluate, params)
    indices, objective.passes = torch.randperm(len(hessian)), 0
    block = hessian_block(objective.autograd(find_layers=True), indices)
    torch.testing.assert_close(block, hessian[indices][:, indices])
    assert objective.passes == 1 + 2 + 4 + (8 + 5 + 2 + 8 + 3) + 2 * (not bypass)


@pytest.mark.parametrize("indices", [[], [69], [-1], [0.5], [[1]], [True]])
def test_bad_indices(indices):
    model, closure = zoo.problem()
    with pytest.raises(ValueError, match="indices must"):
        reduced_hessian(closure, model, indices)


def test_suggested_sizes_follow_the_effective_rank():
    curvatures = torch.cat([torch.ones(6), torch.full((194,), 0.0125)]).double()
    x = torch.zeros(200, dtype=torch.float64, requires_grad=True)
    sizes = suggest_sizes(lambda: (curvatures * x.square()).sum(), [x])
    # tr(H) / λmax is 8.425, and ln(200) is 5.3.
    assert sizes["rank"] == 8
    assert sizes["coarse_dim"] == pytest.approx(45, abs=1)
