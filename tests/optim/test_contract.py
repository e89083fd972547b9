"""What users rely on in AdamW holds for RotatedAdam too."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.optim import lr_scheduler as schedulers

from hybrid_opt import RotatedAdam
from tests.optim.models import Everything, assert_same, reloaded, train


@pytest.fixture(params=[torch.optim.AdamW, RotatedAdam], ids=["AdamW", "RotatedAdam"])
def kind(request):
    return request.param


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_it_trains_every_kind_of_parameter(kind, dtype):
    model = Everything(dtype)
    first = copy.deepcopy(model)
    losses = train(model, kind(model.parameters(), lr=1e-2), range(40))
    assert losses[-1] < 0.5 * losses[0]
    for (name, param), old in zip(model.named_parameters(), first.parameters(), strict=True):
        assert (param.dtype, torch.equal(param, old)) == (old.dtype, name in ("frozen", "unused", "empty")), name


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 1, 23])
def test_a_resumed_run_equals_the_unbroken_one(kind, dtype, stop):
    model = Everything(dtype)
    train(model, optimizer := kind(model.parameters(), lr=1e-2, weight_decay=0.1), range(stop))
    again = kind((twin := copy.deepcopy(model)).parameters(), lr=0.5)
    again.load_state_dict(reloaded(optimizer.state_dict()))
    train(model, optimizer, range(stop, 30))
    train(twin, again, range(stop, 30))
    assert_same(model, twin)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_by_itself(kind, clone):
    model = Everything()
    train(model, optimizer := kind(model.parameters(), lr=1e-2), range(5))
    twin, again = clone((model, optimizer))
    train(model, optimizer, range(5, 12))
    train(twin, again, range(5, 12))
    assert_same(model, twin)


def test_loading_an_earlier_state_goes_back_to_it(kind):
    model = Everything()
    train(model, optimizer := kind(model.parameters(), lr=1e-2), range(5))
    weights, state = reloaded((model.state_dict(), optimizer.state_dict()))
    first = train(model, optimizer, range(5, 12))
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert train(model, optimizer, range(5, 12)) == first


def test_clearing_the_state_starts_afresh(kind):
    model = Everything()
    train(model, optimizer := kind(model.parameters(), lr=1e-2), range(5))
    optimizer.state.clear()
    twin = copy.deepcopy(model)
    assert train(model, optimizer, range(5)) == train(twin, kind(twin.parameters(), lr=1e-2), range(5))


def test_groups_have_their_own_rate_and_decay(kind):
    still, decayed, rising = (nn.Parameter(torch.randn(6, 5)) for _ in range(3))
    groups = [{"params": [still], "lr": 0.0}, {"params": [decayed], "weight_decay": 0.5}]
    optimizer = kind([*groups, {"params": [rising], "maximize": True}], lr=0.1, weight_decay=0.0)
    before = [param.detach().clone() for param in (still, decayed, rising)]
    still.grad, decayed.grad, rising.grad = torch.ones(6, 5), torch.zeros(6, 5), torch.ones(6, 5)
    optimizer.step()
    assert torch.equal(still, before[0])
    torch.testing.assert_close(decayed.detach(), 0.95 * before[1])
    assert (rising - before[2]).sum() > 0


def test_an_added_group_trains(kind):
    first, second = nn.Linear(8, 8), nn.Linear(8, 8)
    optimizer, x = kind(first.parameters(), lr=3e-2), torch.randn(32, 8)
    for step in range(120):
        if step == 10:
            optimizer.add_param_group({"params": second.parameters()})
        optimizer.zero_grad()
        sum(losses := [functional.mse_loss(layer(x), x) for layer in (first, second)]).backward()
        optimizer.step()
    assert max(losses) < 0.05


def test_a_closure_runs_once_with_gradients_and_its_loss_is_returned(kind):
    param, losses = nn.Parameter(torch.ones(3, 3)), []

    def closure():
        losses.append(param.square().sum())
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert [kind([param], lr=0.1).step(closure)] == losses
    assert param.sum() < 9


def test_a_step_leaves_gradients_and_random_numbers_alone(kind):
    model = Everything()
    model.loss(0).backward()
    gradients = {param: param.grad.clone() for param in model.parameters() if param.grad is not None}
    generator = torch.get_rng_state()
    kind(model.parameters(), lr=1e-2).step()
    assert torch.equal(torch.get_rng_state(), generator)
    assert all(torch.equal(param.grad, gradient) for param, gradient in gradients.items())


def test_a_parameter_without_a_gradient_is_left_as_it_is(kind):
    pair, alone = [nn.Parameter(torch.zeros(6, 5)) for _ in range(2)], nn.Parameter(torch.zeros(6, 5))
    together, apart = kind(pair, lr=0.1, weight_decay=0.1), kind([alone], lr=0.1, weight_decay=0.1)
    for step in range(12):
        pair[0].grad = torch.randn(6, 5)
        pair[1].grad = alone.grad = None if step % 3 == 1 else torch.randn(6, 5)
        together.step()
        apart.step()
    torch.testing.assert_close(pair[1], alone, atol=1e-3, rtol=0)


def test_masked_entries_stay_at_zero(kind):
    param, mask = nn.Parameter(torch.zeros(70, 9)), torch.rand(70, 9) < 0.7
    optimizer = kind([param], lr=0.1)
    for _ in range(15):
        param.grad = torch.randn(70, 9) * mask
        optimizer.step()
    assert torch.equal(param != 0, mask)


def test_a_step_that_overflows_under_a_gradient_scaler_is_skipped(kind):
    model = Everything(torch.float64)
    twin, scaler = copy.deepcopy(model), torch.amp.GradScaler("cpu", init_scale=1024)
    for one in (model, twin):
        one.phases.requires_grad_(False)
    optimizer = kind(model.parameters(), lr=1e-2)
    for step, factor in ((0, 1), (1, 1), (2, torch.inf), (2, 1), (3, 1)):
        optimizer.zero_grad()
        scaler.scale(model.loss(step) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    train(twin, kind(twin.parameters(), lr=1e-2), range(4))
    assert_same(model, twin)


def test_a_step_inside_autocast_is_the_same(kind):
    model = Everything()
    twin = copy.deepcopy(model)
    for one in (model, twin):
        one.loss(0).backward()
        with torch.autocast("cpu", enabled=one is model):
            kind(one.parameters(), lr=1e-2).step()
    assert_same(model, twin)


def test_a_rate_may_be_a_tensor(kind):
    model = Everything(torch.float64)
    twin = copy.deepcopy(model)
    train(model, kind(model.parameters(), lr=torch.tensor(2**-7), weight_decay=0.25), range(2))
    train(twin, kind(twin.parameters(), lr=2**-7, weight_decay=0.25), range(2))
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_compiled_model_trains_as_the_eager_one(kind):
    model, x = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 8)), torch.randn(32, 8)
    twin = copy.deepcopy(model)
    for one in (torch.compile(model, backend="aot_eager"), twin):
        optimizer = kind(one.parameters(), lr=1e-2)
        for _ in range(4):
            optimizer.zero_grad()
            functional.mse_loss(one(x), x).backward()
            optimizer.step()
    assert_same(model, twin)


def test_hooks_see_the_whole_state(kind):
    model, seen = Everything(), []
    train(model, optimizer := kind(model.parameters(), lr=1e-2), range(1))
    optimizer.register_state_dict_post_hook(lambda _, state: seen.append(len(state["state"])))
    optimizer.register_load_state_dict_pre_hook(lambda _, state: seen.append(len(state["state"])))
    optimizer.register_load_state_dict_post_hook(lambda own: seen.append(len(own.state)))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [sum(param.grad is not None for param in model.parameters())] * 3


SCHEDULERS = {
    "LambdaLR": lambda one: schedulers.LambdaLR(one, lambda step: 1 / (1 + step)),
    "MultiplicativeLR": lambda one: schedulers.MultiplicativeLR(one, lambda step: 0.9),
    "StepLR": lambda one: schedulers.StepLR(one, 2),
    "MultiStepLR": lambda one: schedulers.MultiStepLR(one, [2]),
    "ConstantLR": schedulers.ConstantLR,
    "LinearLR": schedulers.LinearLR,
    "ExponentialLR": lambda one: schedulers.ExponentialLR(one, 0.5),
    "PolynomialLR": lambda one: schedulers.PolynomialLR(one, 4),
    "CosineAnnealingLR": lambda one: schedulers.CosineAnnealingLR(one, 6),
    "CosineAnnealingWarmRestarts": lambda one: schedulers.CosineAnnealingWarmRestarts(one, 3),
    "CyclicLR": lambda one: schedulers.CyclicLR(one, 1e-3, 1e-2, 2),
    "OneCycleLR": lambda one: schedulers.OneCycleLR(one, 1e-2, 8),
    "ReduceLROnPlateau": lambda one: schedulers.ReduceLROnPlateau(one, patience=1),
    "SequentialLR": lambda one: schedulers.SequentialLR(
        one, [schedulers.LinearLR(one), schedulers.StepLR(one, 1)], [2]
    ),
    "ChainedScheduler": lambda one: schedulers.ChainedScheduler([schedulers.LinearLR(one), schedulers.StepLR(one, 2)]),
    "SWALR": lambda one: torch.optim.swa_utils.SWALR(one, 1e-4, 3),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_sets_the_rate_of_each_step(kind, name):
    param = nn.Parameter(torch.ones(3, 3, dtype=torch.float64))
    optimizer, rates = kind([param], weight_decay=1.0), []
    scheduler = SCHEDULERS[name](optimizer)
    for _ in range(6):
        rates.append(optimizer.param_groups[0]["lr"])
        before, param.grad = param.detach().clone(), torch.zeros_like(param)
        optimizer.step()
        torch.testing.assert_close(param.detach(), before * (1 - rates[-1]), atol=1e-12, rtol=0)
        scheduler.step(*[1.0] * (name == "ReduceLROnPlateau"))
    assert len(set(rates)) > 1
