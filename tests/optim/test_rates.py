"""The natural rate, the schedule, and what RotatedAdam refuses."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from hybrid_opt import RotatedAdam
from tests.optim.models import Everything, assert_same, reloaded, train

pytestmark = pytest.mark.filterwarnings("error:RotatedAdam")


def rate(params, **settings):
    return RotatedAdam(params, **settings).param_groups[0]["lr"]


def pretrained(width=64):
    layer = nn.Linear(width, width)
    layer.weight.data += torch.randn(width, 1) * torch.randn(width) / width**0.5
    return layer


def step(optimizer):
    for group in optimizer.param_groups:
        for param in group["params"]:
            param.grad = torch.ones_like(param)
    optimizer.step()


def test_the_natural_rate_is_one_that_can_be_typed_in():
    model = Everything()
    twin, natural = copy.deepcopy(model), rate(model.parameters())
    train(model, RotatedAdam(model.parameters()), range(8))
    train(twin, RotatedAdam(twin.parameters(), natural), range(8))
    assert_same(model, twin)


def test_it_falls_with_the_width_and_the_length_of_the_run_and_rises_with_large_weights():
    narrow, wide = nn.Linear(128, 128), nn.Linear(512, 512)
    assert rate(narrow.parameters()) == pytest.approx(0.1 / 128**0.5)
    assert rate(wide.parameters()) == pytest.approx(rate(narrow.parameters()) / 4**0.9)
    assert rate(narrow.parameters(), total_steps=4000) == pytest.approx(rate(narrow.parameters()) / 2)
    assert rate(nn.Embedding(128, 128).parameters()) == pytest.approx(1.75 * rate(narrow.parameters()))


def test_a_kernel_that_amplifies_the_signal_counts_as_large_just_as_a_matrix_does():
    for layer in (nn.Linear(64, 64), nn.Conv2d(64, 64, 3)):
        usual = rate(layer.parameters())
        nn.init.xavier_normal_(layer.weight, gain=4)
        assert rate(layer.parameters()) == pytest.approx(1.4 * usual, rel=0.05)


def test_groups_without_a_rate_share_the_models():
    layer = nn.Linear(256, 256)
    optimizer = RotatedAdam([{"params": [layer.bias]}, {"params": [layer.weight]}])
    optimizer.add_param_group({"params": nn.Linear(8, 8).parameters()})
    optimizer.add_param_group({"params": nn.Linear(8, 8).parameters(), "lr": 0.5})
    assert [group["lr"] for group in optimizer.param_groups] == [rate(layer.parameters())] * 3 + [0.5]


@pytest.mark.parametrize("start", [nn.init.uniform_, nn.init.orthogonal_, nn.init.eye_, nn.init.zeros_, nn.init.ones_])
def test_new_weights_are_not_taken_for_pretrained_ones(start):
    step(optimizer := RotatedAdam([nn.Parameter(start(torch.empty(64, 64)))]))
    assert optimizer.param_groups[0]["lr"] > 0.01


def adapter():
    return [nn.Linear(64, 4).weight, nn.init.zeros_(nn.Linear(4, 64).weight)]


@pytest.mark.parametrize("params", [lambda: pretrained().parameters(), adapter], ids=["weights", "adapter"])
def test_pretrained_weights_get_a_low_rate_and_one_warning(params):
    optimizer = RotatedAdam(params())
    with pytest.warns(UserWarning, match="look pretrained.*pass lr"):
        step(optimizer)
    step(optimizer)
    assert optimizer.param_groups[0]["lr"] < 0.2 * rate(nn.Linear(64, 64).parameters())


def test_a_pretrained_group_that_is_added_gets_a_low_rate():
    optimizer = RotatedAdam(nn.Linear(64, 64).parameters())
    optimizer.add_param_group({"params": pretrained().parameters()})
    assert optimizer.param_groups[1]["lr"] < 0.2 * optimizer.param_groups[0]["lr"]


def test_resuming_on_trained_weights_keeps_the_stored_rate_and_says_nothing():
    step(first := RotatedAdam(nn.Linear(64, 64).parameters()))
    (again := RotatedAdam(pretrained().parameters())).load_state_dict(first.state_dict())
    step(again)
    assert again.param_groups[0]["lr"] == first.param_groups[0]["lr"]


def test_a_lazy_layer_trains():
    layer, x = nn.LazyLinear(4), torch.randn(16, 6)
    optimizer = RotatedAdam(layer.parameters())
    for _ in range(100):
        optimizer.zero_grad()
        (loss := (layer(x) - x[:, :4]).square().mean()).backward()
        optimizer.step()
    assert loss < 0.1


def test_total_steps_warms_up_decays_and_warns_past_the_end():
    param, rates = nn.Parameter(torch.ones(2, dtype=torch.float64)), []
    optimizer = RotatedAdam([param], 0.1, weight_decay=1.0, total_steps=200)
    for _ in range(200):
        param.detach().fill_(1)
        param.grad = torch.zeros_like(param)
        optimizer.step()
        rates.append(1 - param[0].item())
    assert [rates[i] for i in (0, 9, 19, 50, 125, 199)] == pytest.approx([0.005, 0.05, 0.1, 0.1, 0.05, 0.1 / 150])
    with pytest.warns(UserWarning, match="total_steps=200"):
        optimizer.step()


def test_the_schedule_resumes_and_numpys_numbers_are_stored_as_pythons():
    model = Everything()
    optimizer = RotatedAdam(model.parameters(), np.float64(0.01), rank=np.int64(4), total_steps=np.int64(20))
    train(model, optimizer, range(9))
    again = RotatedAdam((twin := copy.deepcopy(model)).parameters(), 1.0)
    again.load_state_dict(reloaded(optimizer.state_dict()))
    assert train(model, optimizer, range(9, 20)) == train(twin, again, range(9, 20))


BAD = {
    "lr": [-1e-3, float("nan"), "1e-3", True, torch.ones(2)],
    "weight_decay": [-0.1, None, (0.9, 0.999)],
    "rank": [-1, 2.5, "full", None],
    "total_steps": [0, -1, 10.5, float("inf")],
}


@pytest.mark.parametrize(("name", "value"), [(name, value) for name, values in BAD.items() for value in values])
def test_a_bad_argument_is_named(name, value):
    params, message = list(nn.Linear(2, 2).parameters()), f"RotatedAdam's {name} must be .*, not"
    with pytest.raises(ValueError, match=message):
        RotatedAdam(params, **{name: value})
    optimizer = RotatedAdam(params[:1], 0.1)
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": params[1:], name: value})
    assert len(optimizer.param_groups) == 1


def newer(params):
    optimizer = RotatedAdam(params)
    optimizer.param_groups[0]["format"] += 1
    return optimizer


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: RotatedAdam(nn.Linear(3, 4).parameters()), r"shape \(4, 3\), but it needs \(3, 4\). Build the model"),
        (lambda: RotatedAdam([nn.Linear(4, 3).weight]), r"groups of \[1\] parameters, but the optimizer's have \[2\]"),
        (lambda: torch.optim.AdamW(nn.Linear(4, 3).parameters()), "another optimizer's.*Load only the model's weights"),
        (lambda: newer(nn.Linear(4, 3).parameters()), "format 2.*Upgrade hybrid_opt"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost(other, message):
    step(optimizer := RotatedAdam(nn.Linear(4, 3).parameters(), 0.5))
    step(stranger := other())
    before = reloaded(optimizer.state_dict())
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(stranger.state_dict())
    torch.testing.assert_close(optimizer.state_dict()["state"], before["state"])
    assert optimizer.state_dict()["param_groups"] == before["param_groups"]


def test_a_state_of_format_1_goes_on():
    stored = torch.load(Path(__file__).parents[1] / "fixtures/format_1_rotated_adam.pt", weights_only=True)
    (model := Everything()).load_state_dict(stored["model"])
    (optimizer := RotatedAdam(model.parameters())).load_state_dict(stored["optimizer"])
    torch.testing.assert_close(optimizer.state_dict()["state"], stored["optimizer"]["state"], atol=0, rtol=0)
    losses = train(model, optimizer, range(10, 40))
    assert losses[-1] < 0.5 * losses[0]
