"""Updates that are not plain descent on the loss."""

import warnings

import lightning.pytorch as lightning
import pytest
import pytorch_optimizer
import torch
from torch import nn, optim
from torch.nn import functional

from hybrid_opt import HybridOptimization
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.runtime.audit import altered
from hybrid_opt.tasks.networks import perceptron
from tests import zoo
from tests.oracles import vector
from tests.training import (
    Parity,
    Regressor,
    StopAt,
    assert_same_weights,
    deep_sigmoid,
    final_loss,
    fit,
    full_batch,
    kinds,
    loader,
    pair,
    parity_loader,
    saddle,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")
KEPT = torch.tensor([0.0, 0, 1, 1, 1])


def mask(gradient):
    return gradient * KEPT[:, None]


def on_the_tensor(module):
    module.network[0].weight.register_hook(mask)


def after_accumulation(module):
    def zero(weight):
        weight.grad[:2] = 0

    module.network[0].weight.register_post_accumulate_grad_hook(zero)


def before_the_step(module):
    module.on_before_optimizer_step = lambda optimizer: module.network[0].weight.grad[:2].zero_()


def on_an_activation(module):
    def attach(layer, inputs, output):
        if output.requires_grad:
            output.register_hook(lambda gradient: gradient * KEPT)

    module.network[0].register_forward_hook(attach)


def on_a_module(module):
    module.network[1].register_full_backward_hook(lambda layer, slopes, _: (slopes[0] * KEPT,))


def inside_the_step(module):
    class Masking(optim.SGD):
        @torch.no_grad()
        def step(self, closure):
            with torch.enable_grad():
                loss = closure()
            for i, param in enumerate(self.param_groups[0]["params"]):
                param -= self.param_groups[0]["lr"] * (param.grad if i else mask(param.grad))
            return loss

    module.make_optimizer = lambda module: Masking(module.parameters(), 0.05)


def trained(module, subspace="auto", data=None, steps=8, **options):
    callback, start = HybridOptimization("always", subspace), final_loss(module)
    fit(module, data or loader(), callback, max_steps=steps, **options)
    assert callback.summary()["sigmasvd_steps"] >= steps - 2
    assert final_loss(module) < 0.85 * start
    return callback


@pytest.mark.parametrize(
    "install", [on_the_tensor, after_accumulation, before_the_step, on_an_activation, on_a_module, inside_the_step]
)
def test_masked_rows_stay_put_while_the_other_layers_are_trained(install):
    install(module := Regressor())
    rows = module.network[0].weight[:2].clone()
    callback = trained(module)
    assert torch.equal(module.network[0].weight[:2], rows)
    assert "network.0.weight" in next(event.reason for event in callback.events if event.kind == "exempt")


@pytest.mark.parametrize("subspace", ["krylov", "residual", "gaussian", "full"])
def test_every_subspace_leaves_masked_rows_padding_and_unused_parameters_alone(subspace):
    def forward(parts, x):
        return parts.net(x + parts.table((x[:, 0] > 0).long()))

    parts = {"net": zoo.mlp(), "table": nn.Embedding(3, 6, padding_idx=0), "spare": nn.Linear(2, 2)}
    parts["net"][0].weight.register_hook(mask)

    def watched():
        return vector([parts["net"][0].weight[:2], parts["table"].weight[::2], *parts["spare"].parameters()])

    before = watched()
    trained(Regressor(zoo.Net(forward, **parts)), subspace)
    assert torch.equal(watched(), before)


@pytest.mark.slow
def test_a_rescue_and_rotated_steps_keep_to_a_mask():
    for module, data, steps in ((deep_sigmoid(), loader(4096, 128), 170), (Parity(), parity_loader(250), 250)):
        weight, callback = module.network[0].weight, HybridOptimization()
        rows = weight[:2].clone()
        weight.register_hook(lambda gradient: gradient * (torch.arange(len(gradient)) > 1)[:, None])
        fit(module, data, callback, max_steps=steps)
        assert callback.summary()["sigmasvd_steps"] + callback.summary()["rotated_steps"] > 20
        assert torch.equal(weight[:2], rows)


class Weighted(Regressor):
    """Minimizing over the weights of the two outputs would switch the loss off."""

    def __init__(self, optimizer=None):
        super().__init__(optimizer=optimizer)
        self.emphasis = nn.Parameter(torch.zeros(2))

    def loss(self, batch):
        return (self.emphasis.exp() * (self.network(batch[0]) - batch[1]) ** 2).mean()


def maximizing(module):
    return optim.Adam([{"params": module.network.parameters()}, {"params": [module.emphasis], "maximize": True}])


@pytest.mark.parametrize("by_hook", [True, False])
def test_weights_that_are_trained_by_ascent_are_not_minimized(by_hook):
    module = Weighted(None if by_hook else maximizing)
    if by_hook:
        module.emphasis.register_hook(torch.neg)
    trained(module)
    assert module.emphasis.min() >= 0


def test_gradients_that_are_all_altered_end_in_one_warning():
    def make():
        module = Regressor()
        for param in module.parameters():
            param.register_hook(torch.neg)
        return module

    with pytest.warns(RuntimeWarning, match="a hook masks, scales or negates") as caught:
        adam, hybrid, _ = pair(make, loader(), 8, mode="always")
    assert len([warning for warning in caught if "HybridOptimization" in str(warning.message)]) == 1
    assert_same_weights(adam, hybrid)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda g: g, False),
        (lambda g: g.bfloat16(), False),
        (lambda g: g.clamp(-0.05, 0.05), False),
        (lambda g: g / 100, True),
        (lambda g: g * (torch.arange(200) > 0), True),
        (lambda g: g * torch.linspace(0.1, 1, 200), True),
        (lambda g: -g, True),
        (lambda g: None, True),
    ],
)
def test_clipping_and_rounding_are_told_from_other_changes(change, expected):
    raw = list(torch.randn(4, 200))
    got = [gradient / 7 for gradient in raw]
    assert altered(raw, [change(got[0]), *got[1:]]).tolist() == [expected, False, False, False]


def unit_rows(weight):
    weight.data = functional.normalize(weight.data)


def in_a_box(weight):
    weight.data.clamp_(-0.55, 0.55)


@pytest.mark.parametrize("project", [unit_rows, in_a_box])
@pytest.mark.parametrize("by_hook", [False, True])
@pytest.mark.parametrize("remedy", ["sigmasvd", "rotated"])
@pytest.mark.slow
def test_a_projection_in_the_step_holds_after_every_step(project, by_hook, remedy):
    class Projecting(optim.Adam):
        def step(self, closure=None):
            loss = super().step(closure)
            project(weight)
            return loss

    class Checking(lightning.Callback):
        def on_train_batch_end(self, *args):
            project(projected := weight.detach().clone())
            torch.testing.assert_close(projected, weight.detach())

    def optimizer(module):
        made = (optim.Adam if by_hook else Projecting)(module.parameters(), module.lr)
        if by_hook:
            made.register_step_post_hook(lambda *args: project(weight))
        return made

    module, callback = (Parity if remedy == "rotated" else Regressor)(optimizer=optimizer), HybridOptimization()
    weight = module.network[-1].weight
    if remedy == "rotated":
        fit(module, parity_loader(300), callback, Checking(), max_steps=300)
        assert module.test_loss() < 0.5
    else:
        fit(module, loader(), HybridOptimization("always"), Checking(), max_steps=10)
        assert final_loss(module) < 0.8


@pytest.mark.parametrize("separate", [False, True])
def test_a_group_with_a_far_lower_rate_keeps_to_it(separate):
    def optimizer(module):
        slow, rest = module.network[0].parameters(), module.network[1:].parameters()
        if separate:
            return [optim.Adam(slow, 1e-6), optim.Adam(rest)]
        return optim.Adam([{"params": slow, "lr": 1e-6}, {"params": rest}])

    module = (Several if separate else Regressor)(optimizer=optimizer)
    start = module.network[0].weight.clone()
    before = final_loss(module)
    fit(module, loader(), HybridOptimization("always"), max_epochs=2)
    assert final_loss(module) < 0.85 * before
    assert (module.network[0].weight - start).abs().max() < 1e-4


def test_a_fast_rate_for_one_number_does_not_hold_the_network_back():
    def optimizer(module):
        *rest, last = module.parameters()
        return optim.Adam([{"params": rest}, {"params": [last], "lr": 0.1}])

    assert "exempt" not in kinds(trained(Regressor(optimizer=optimizer)))


def test_strong_decoupled_decay_keeps_the_weights_where_adamw_would():
    def make():
        return Regressor(perceptron([6, 16, 2], "tanh"), lambda m: optim.AdamW(m.parameters(), 2e-2, weight_decay=3.0))

    adam, hybrid, callback = pair(make, full_batch(), 300)
    assert callback.summary()["probes"] > 0
    assert vector(hybrid.parameters()).norm() < 1.2 * vector(adam.parameters()).norm()


def test_mini_batch_steps_apply_decoupled_decay():
    module = Regressor(zoo.Net(lambda m, x: m.net(x) + 0 * m.idle.bias, net=zoo.mlp(), idle=nn.Linear(2, 2)))
    module.make_optimizer = lambda module: optim.AdamW(module.parameters(), 0.01, weight_decay=1.0)
    bias, weight = (param.clone() for param in (module.network.parts.idle.bias, module.network.parts.idle.weight))
    trained(module)
    torch.testing.assert_close(module.network.parts.idle.bias, bias * 0.99**8)
    assert torch.equal(module.network.parts.idle.weight, weight)


class Slow(optim.Adam):
    """Lookahead, with the slow weights in a plain attribute."""

    def __init__(self, params):
        super().__init__(params := list(params), 1e-2)
        self.slow, self.count = [param.detach().clone() for param in params], 0

    def step(self, closure=None):
        loss, self.count = super().step(closure), self.count + 1
        for param, slow in zip(self.param_groups[0]["params"], self.slow, strict=True) if self.count % 5 == 0 else ():
            param.data.copy_(slow.lerp_(param.data, 0.5))
        return loss


def schedule_free(params):
    made = pytorch_optimizer.ScheduleFreeAdamW(params, 1e-2)
    made.train()
    return made


@pytest.mark.parametrize("make", [Slow, schedule_free, lambda params: pytorch_optimizer.Lookahead(optim.Adam(params))])
@pytest.mark.slow
def test_an_optimizer_with_its_own_copy_of_the_weights_runs_alone(make):
    def module():
        return Regressor(deep_sigmoid().network, lambda module: make(module.parameters()))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain, hybrid, _ = pair(module, loader(4096, 128), 130)
    (message,) = [str(warning.message) for warning in caught if "HybridOptimization" in str(warning.message)]
    assert "own copy of the weights" in message
    assert_same_weights(plain, hybrid)


class Replacing(lightning.Callback):
    def __init__(self, epoch, make):
        self.epoch, self.make = epoch, make

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            trainer.optimizers = [self.make(module.parameters())]


@pytest.mark.parametrize("epoch", [1, 2], ids=["before an intervention", "in one"])
def test_a_replaced_optimizer_is_followed(epoch):
    module, callback = saddle(), HybridOptimization()
    fit(module, loader(256), Replacing(epoch, optim.Adam), callback, max_epochs=12)
    assert final_loss(module) < 0.6 * final_loss(saddle())
    assert (
        callback.summary()["adam_steps"] + callback.summary()["sigmasvd_steps"] + callback.summary()["rotated_steps"]
        == 96
    )


def test_a_switch_to_lbfgs_is_only_watched():
    module = Regressor()
    with pytest.warns(RuntimeWarning, match="LBFGS runs its own search"):
        fit(module, full_batch(4), Replacing(1, optim.LBFGS), HybridOptimization(), max_epochs=2)
    assert final_loss(module, 32) < 0.2


class Several(Regressor):
    """One loss for all of its optimizers."""

    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.manual_backward(self.loss(batch))
        for optimizer in self.optimizers():
            optimizer.step()
            optimizer.zero_grad()


def muon_and_adamw(module):
    matrices, rest = ([param for param in module.parameters() if (param.ndim == 2) == flag] for flag in (True, False))
    return [optim.Muon(matrices, 0.02), optim.AdamW(rest, 3e-4)]


def test_muon_with_adamw_is_watched_without_a_trace_and_rescued():
    def make():
        return Several(saddle().network.append(nn.Linear(2, 2)), muon_and_adamw)

    assert_same_weights(*pair(make, loader(1024), 20, mode="monitor")[:2])
    plain, hybrid, callback = pair(make, loader(1024), 160)
    assert final_loss(hybrid) < 0.5 * final_loss(plain)
    assert sum(callback.summary()[f"{name}_steps"] for name in ("adam", "sigmasvd", "rotated")) == 80


class Adversarial(Several):
    def training_step(self, batch, batch_idx):
        for optimizer, sign in zip(self.optimizers(), (1, -1), strict=True):
            self.toggle_optimizer(optimizer)
            optimizer.zero_grad()
            self.manual_backward(sign * self.loss(batch) + (sign < 0))
            optimizer.step()
            self.untoggle_optimizer(optimizer)


class TakesIterator(Regressor):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


def test_a_gan_is_refused_before_a_remedy_has_stepped():
    with pytest.raises(ValueError, match=r'GAN.*mode="monitor"'):
        fit(Adversarial(optimizer=muon_and_adamw), loader(), HybridOptimization(), max_steps=8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Adversarial(optimizer=muon_and_adamw),
        TakesIterator,
        lambda: Regressor(optimizer=lambda module: optim.LBFGS(module.parameters(), max_iter=2)),
        lambda: Regressor(optimizer=lambda module: optim.Adam(module.parameters(), maximize=True)),
    ],
    ids=["gan", "iterator", "lbfgs", "maximize"],
)
@pytest.mark.filterwarnings("ignore:Found `dataloader_iter`", "ignore:You are using the `dataloader_iter`")
def test_what_cannot_be_steered_can_be_watched(make, tmp_path):
    plain, watched, _ = pair(make, loader(), 24, mode="monitor", record=tmp_path)
    assert_same_weights(plain, watched)
    rows = read_runs(tmp_path)[0].rows["step"]
    assert rows[-1]["loss"] > 0 < rows[-1]["grad_norm"]


@pytest.mark.slow
def test_a_layer_that_a_hook_slows_under_sgd_stays_slow_in_rotated_steps():
    module, callback = Parity(lambda module: optim.SGD(module.parameters(), 0.01)), HybridOptimization()
    weight = module.network[0].weight
    start = weight.clone()
    weight.register_hook(lambda gradient: gradient / 1000)
    fit(module, parity_loader(450), callback, StopAt(450), max_steps=20_000)
    assert callback.summary()["rotated_steps"] > 50
    assert (weight - start).abs().max() < 1e-3


def test_a_mask_that_zero_gradients_hide_at_a_saddle_holds_too():
    module = saddle()
    module.network[0].weight.register_hook(lambda gradient: gradient * KEPT[1:, None])
    fit(module, loader(2048), HybridOptimization(), max_steps=60)
    assert not module.network[0].weight[0].any()


def test_a_gradient_reversal_layer_ends_in_one_warning():
    class Reverse(torch.autograd.Function):
        forward, backward = staticmethod(lambda ctx, x: x.clone()), staticmethod(lambda ctx, gradient: -gradient)

    def make():
        return Regressor(zoo.Net(lambda m, x: m.net[2:](Reverse.apply(m.net[:2](x))), net=zoo.mlp()))

    with pytest.warns(RuntimeWarning, match="custom autograd Function"):
        assert_same_weights(*pair(make, loader(), 6, mode="always")[:2])
