"""RotatedAdam on a real accelerator, which `--accelerator` names. `make gpu-check` runs these."""

import copy

import pytest
import torch
from torch.nn import functional

from hybrid_opt import RotatedAdam
from hybrid_opt.tasks.networks import perceptron
from tests.optim.models import assert_same, reloaded


@pytest.fixture
def device(request):
    return request.config.getoption("accelerator") or pytest.skip("it needs --accelerator")


def network():
    return perceptron([80, 300, 300, 300, 2], "tanh")


def losses(model, optimizer, steps):
    like, found = next(model.parameters()), []
    for step in steps:
        x = torch.randn(512, 80, generator=torch.Generator().manual_seed(step)).to(like)
        optimizer.zero_grad()
        (loss := functional.mse_loss(model(x), x[:, :2] * x[:, 2:4])).backward()
        optimizer.step()
        found.append(loss.item())
    return found


def test_it_trains_as_on_the_host(device):
    model = network()
    found = [losses(one, RotatedAdam(one.parameters()), range(60)) for one in (copy.deepcopy(model).to(device), model)]
    assert found[0][:3] == pytest.approx(found[1][:3], rel=0.02)
    assert max(run[-1] / run[0] for run in found) < 0.2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_equals_the_unbroken_one(device, dtype):
    model = network().to(device, dtype)
    losses(model, optimizer := RotatedAdam(model.parameters()), range(12))
    again = RotatedAdam((twin := copy.deepcopy(model)).parameters())
    again.load_state_dict(reloaded(optimizer.state_dict()))
    assert losses(model, optimizer, range(12, 30)) == losses(twin, again, range(12, 30))
    assert_same(model, twin)


@pytest.mark.parametrize("filled", [0, 1, 80])
def test_gradients_of_low_rank_give_bounded_steps(device, filled):
    params = [torch.zeros(300, 80, device=device, requires_grad=True) for _ in range(3)]
    optimizer = RotatedAdam(params, 0.01)
    for _ in range(50):
        for param in params:
            param.grad = functional.pad(torch.ones(300, filled, device=device), (0, 80 - filled))
        optimizer.step()
    for param in params:
        assert param.square().mean().sqrt() < 1
        assert (param.sum() < 0) == (filled > 0)


def test_a_step_never_waits(device):
    if device != "cuda":
        pytest.skip("only CUDA reports its waits")
    model = network().to(device)
    losses(model, optimizer := RotatedAdam(model.parameters(), weight_decay=0.1), range(1))
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(25):
            optimizer.step()
        with pytest.raises(RuntimeError, match="synchronizing"):
            next(model.parameters()).sum().item()
    finally:
        torch.cuda.set_sync_debug_mode("default")
