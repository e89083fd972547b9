import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parameters_to_vector

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.signal import baseline_loss
from hybrid_opt.curvature.vitals import layers_of, survey


def surveyed(model, loss):
    params = list(model.parameters())
    return survey(Objective(params, loss), model, set(params), order=2)[1]


def rms(values):
    return float(values.detach().square().mean().sqrt())


def test_the_figures_are_those_of_the_activations_and_the_dense_hessian():
    model = nn.Sequential(
        nn.Linear(20, 30, bias=False), nn.Tanh(), nn.Dropout(), nn.Linear(30, 20, bias=False)
    ).double()
    x, y = 3 * torch.randn(2, 50, 20, dtype=torch.float64)
    first, last = surveyed(model, lambda: functional.mse_loss(model(x), y))

    def loss(weights):
        inner, outer = weights.chunk(2)
        return functional.mse_loss((x @ inner.view(30, 20).T).tanh() @ outer.view(20, 30).T, y)

    weights, drive = parameters_to_vector(model.parameters()).detach(), model[0](x)
    assert (first.name, first.activation, last.name, last.activation) == ("0", "tanh", "3", "")
    assert first.signal == pytest.approx(rms(drive.std(0, correction=0)))
    assert last.inflow == pytest.approx(rms(drive.tanh().std(0, correction=0)))
    assert first.idle == pytest.approx(float((1 - drive.tanh() ** 2 < 0.048).float().mean()), abs=0.005)
    gradients, rows = torch.func.grad(loss)(weights).chunk(2), torch.func.hessian(loss)(weights).norm(dim=1).chunk(2)
    assert [first.gradient, last.gradient] == pytest.approx(list(map(rms, gradients)))
    # One random vector estimates it.
    assert [first.curvature, last.curvature] == pytest.approx(list(map(rms, rows)), rel=0.3)


def test_dead_channels_are_counted_through_a_pooling_and_an_inplace_activation():
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.MaxPool2d(2), nn.ReLU(inplace=True), nn.Flatten(), nn.Linear(36, 1))
    model[0].bias.data = torch.tensor([-50.0, -50, -50, 5])
    assert surveyed(model, lambda: model(torch.randn(8, 1, 8, 8)).square().mean())[0].idle == 0.75


def test_attention_and_a_normalized_weight_are_one_layer_each():
    normalized = nn.utils.parametrizations.weight_norm(nn.Linear(4, 4))
    model = nn.Sequential(normalized, nn.TransformerEncoderLayer(4, 2, 8))
    model.places = nn.Parameter(torch.zeros(3, 4))
    assert list(layers_of(model)) == ["0", "1.self_attn", "1.linear1", "1.linear2"]


def test_batches_of_one_sample_do_not_pass_for_a_model_that_ignores_its_inputs():
    model, x = nn.Linear(3, 1), torch.randn(4, 3)
    variance = float((y := model(x).detach()).var(correction=0))

    def loss():
        return sum(functional.mse_loss(model(row[None]), target[None]) for row, target in zip(x, y, strict=True)) / 4

    assert baseline_loss(Objective(list(model.parameters()), loss)) == pytest.approx((0, variance), abs=1e-6)
