"""Mistakes in the loop's order, the optimizer's arithmetic and the gradient, with their cures and their look-alikes."""

import inspect
import math

import pytest
import torch
from torch import optim
from torch.nn import functional

from hybrid_opt import Hybrid, HybridOptimization
from hybrid_opt.tasks.networks import perceptron
from tests import zoo
from tests.training import Regressor, assert_same_weights, final_loss, fit, loader

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization(?!.*NaN or infinite at the current)")
X, Y = zoo.regression(256)


def squared_error(model, batch):
    return functional.mse_loss(model(batch[0]).float(), batch[1])


def usual(model, optimizer, loss, step):
    optimizer.zero_grad()
    loss().backward()
    optimizer.step()


def train(order=usual, loss_fn=squared_error, make=lambda params: optim.Adam(params, 1e-2), steps=100, **options):
    """Returns the causes, and the squared error at the end."""
    torch.manual_seed(0)
    dtype = options.get("dtype", torch.float32)
    model = perceptron([6, 32, 2], "tanh").to(dtype)
    hybrid = Hybrid(model, optimizer := make(model.parameters()), loss_fn, options.get("mode", "auto"), budget=0)
    for step in range(steps):
        batch = X[step % 8 :: 8].to(dtype), Y[step % 8 :: 8], step
        order(model, optimizer, lambda batch=batch: hybrid.loss(batch), step)
    hybrid.finish()
    return hybrid.causes, squared_error(model, (X.to(dtype), Y)).item()


def never_cleared(model, optimizer, loss, step):
    loss().backward()
    optimizer.step()


def cleared_once_an_epoch(model, optimizer, loss, step):
    (never_cleared if step % 50 else usual)(model, optimizer, loss, step)


def cleared_after_the_first_step(model, optimizer, loss, step):
    never_cleared(model, optimizer, loss, step)
    if step % 40 == 0:
        optimizer.zero_grad()


def partly_cleared(model, optimizer, loss, step):
    model[0].zero_grad()
    never_cleared(model, optimizer, loss, step)


def cleared_too_late(model, optimizer, loss, step):
    loss().backward()
    optimizer.zero_grad()
    optimizer.step()


@pytest.mark.parametrize(
    ("order", "name", "where"),
    [
        (never_cleared, "gradients not cleared", {"0", "2"}),
        (cleared_once_an_epoch, "gradients not cleared", {"0", "2"}),
        (cleared_after_the_first_step, "gradients not cleared", {"0", "2"}),
        (partly_cleared, "gradients not cleared", {"2"}),
        (cleared_too_late, "no gradient", {"0", "2"}),
    ],
)
def test_a_misplaced_zero_grad_is_named_alone(order, name, where):
    (cause,), error = train(order)
    assert (cause.name, set(cause.where.split(", "))) == (name, where)
    assert "zero_grad" in cause.advice
    assert train()[1] < error / 1.5


def cleared_after_forward(model, optimizer, loss, step):
    value = loss()
    torch.autograd.grad(value, list(model.parameters()), retain_graph=True)
    optimizer.zero_grad(set_to_none=False)
    value.backward()
    optimizer.step()


def accumulated(model, optimizer, loss, step):
    loss().backward()
    if step % 2:
        optimizer.step()
        for param in model.parameters():
            param.grad.data.zero_()


def overwritten(model, optimizer, loss, step):
    for param, gradient in zip(model.parameters(), torch.autograd.grad(loss(), model.parameters()), strict=True):
        param.grad = gradient
    optimizer.step()


def started_from_a_penalty(model, optimizer, loss, step):
    for param in model.parameters():
        param.grad = 1e-3 * param.detach()
    never_cleared(model, optimizer, loss, step)


@pytest.mark.parametrize("order", [cleared_after_forward, accumulated, overwritten, started_from_a_penalty])
def test_other_ways_to_clear_are_no_mistake(order):
    assert train(order, steps=12, mode="monitor")[0] == []


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (optim.Adam, {}),
        (optim.AdamW, {"eps": 0}),
        (optim.AdamW, {"fused": True}),
        (optim.RAdam, {}),
        (optim.RMSprop, {}),
        (optim.NAdam, {"foreach": True}),
    ],
)
def test_an_eps_that_float16_cannot_hold_is_named_and_both_cures_work(kind, settings):
    def faint(model, batch):
        return squared_error(model, batch) / 30

    def run(dtype, **more):
        return train(loss_fn=faint, make=lambda params: kind(params, 3e-3, **settings | more), dtype=dtype)

    (cause,), error = run(torch.float16)
    assert cause.name == "eps underflow"
    assert "eps=0.0001" in cause.advice
    for causes, cured in run(torch.float16, eps=1e-4), run(torch.float32):
        assert "eps underflow" not in [one.name for one in causes]
        assert not error < 2 * cured
        assert math.isfinite(cured)


def test_an_eps_that_float16_barely_holds_is_named_for_its_long_steps():
    causes, _ = train(make=lambda params: optim.Adam(params, 1e-4, eps=1e-7), dtype=torch.float16, steps=1)
    assert "times as long as in float32" in causes[0].evidence


def test_an_optimizer_that_steps_on_float32_copies_is_not_doubted():
    class Widened(optim.Adam):
        def __init__(self, params):
            super().__init__(params)
            self.narrow = self.param_groups[0]["params"]
            self.inner = optim.Adam([param.detach().float() for param in self.narrow], 3e-3)

        @torch.no_grad()
        def step(self):
            for param, wide in zip(self.narrow, self.inner.param_groups[0]["params"], strict=True):
                wide.grad = param.grad.float()
            self.inner.step()
            torch._foreach_copy_(self.narrow, self.inner.param_groups[0]["params"])

    assert train(make=Widened, dtype=torch.float16, mode="monitor", steps=40)[0] == []


def test_a_fine_tune_whose_steps_round_away_is_named_though_its_loss_is_low():
    def fine_tune(precision):
        module = Regressor(perceptron([6, 32, 2], "tanh"), lr=2e-4)
        module.load_state_dict(trained.state_dict())
        module.loss = lambda batch: functional.mse_loss(module.network(batch[0]), batch[1] + 0.2)
        fit(module, loader(512), callback := HybridOptimization(budget=0), max_steps=150, precision=precision)
        return [cause.name for cause in callback.causes], functional.mse_loss(module.float().network(X), Y + 0.2)

    fit(trained := Regressor(perceptron([6, 32, 2], "tanh"), lr=1e-2), loader(512), max_steps=150)
    (names, error), (cured_names, cured) = fine_tune("bf16-true"), fine_tune("bf16-mixed")
    assert (names[:1], cured_names) == (["precision limit"], [])
    assert cured < 0.8 * error


def test_the_small_steps_of_a_warm_up_and_a_decay_may_round_away():
    def scheduled(module):
        optimizer = optim.Adam(module.parameters(), 3e-2)
        schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 64, (130 - step) / 66) ** 4)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    module, callback = Regressor(optimizer=scheduled), HybridOptimization(budget=0)
    fit(module, loader(512), callback, max_steps=130, precision="bf16-true")
    assert "precision limit" not in [cause.name for cause in callback.causes]


SINGULAR = {
    "sqrt": (
        lambda out, first: (out * first).square().sum(1).sqrt(),
        lambda out, first: ((out * first).square().sum(1) + 1e-8).sqrt(),
    ),
    "pow": (
        lambda out, first: (out * first).square() ** 0.25,
        lambda out, first: ((out * first).square() + 1e-8) ** 0.25,
    ),
    "acos": (
        lambda out, first: torch.acos(1 - first * out.sigmoid()),
        lambda out, first: torch.acos((1 - first * out.sigmoid()).clamp(-1 + 1e-6, 1 - 1e-6)),
    ),
    "div": (
        lambda out, first: torch.where(first > 0, out.div(first), 0),
        lambda out, first: torch.where(first > 0, out.div(torch.where(first > 0, first, 1.0)), 0),
    ),
}


@pytest.mark.parametrize(("name", "every"), [*((name, 1) for name in SINGULAR), ("sqrt", 45)])
def test_a_nan_gradient_is_traced_to_its_line_even_if_few_batches_have_it(name, every):
    def run(penalty):
        def loss_fn(model, batch):
            first = torch.ones(len(batch[0]), 1)
            first[0] = (batch[2] + 1) % every > 0
            out = model(batch[0])
            # An infinite slope that a mask removes.
            harmless = out.where(out > 100, 0).sqrt().sum()
            return functional.mse_loss(out, batch[1]) + 1e-3 * penalty(out, first).mean() + harmless

        return train(loss_fn=loss_fn, mode="monitor", steps=100 if every > 1 else 3)

    wrong, right = SINGULAR[name]
    (cause,), error = run(wrong)
    assert cause.name == "NaN gradient"
    assert f"`{name}`" in cause.evidence
    assert f"test_step_mistakes.py, line {inspect.getsourcelines(wrong)[1]})" in cause.where
    assert ("torch.where" in cause.advice, "clamp" in cause.advice) == (name == "div", name == "acos")
    causes, cured = run(right)
    assert (causes, math.isnan(error), math.isfinite(cured)) == ([], True, True)


def with_root(model, batch):
    return squared_error(model, batch) + (0 * model(batch[0])).float().sqrt().sum()


@pytest.mark.parametrize(
    ("loss_fn", "clears", "names"),
    [
        (with_root, "before", ["NaN gradient"]),
        (with_root, "after the loss", ["NaN gradient"]),
        (lambda model, batch: 100 * squared_error(model, batch), "never", ["gradients not cleared"]),
        (lambda model, batch: 3000 * squared_error(model, batch), "after the loss", []),
    ],
)
def test_a_scaler_that_skips_every_step_hides_no_mistake(loss_fn, clears, names):
    scaler = torch.amp.GradScaler("cpu")

    def scaled(model, optimizer, loss, step):
        if clears == "before":
            optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            value = loss()
        if clears == "after the loss":
            optimizer.zero_grad()
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()

    causes, _ = train(scaled, loss_fn, steps=25, mode="monitor")
    assert [cause.name for cause in causes] == names


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_cure_for_a_nan_gradient_works_in_16_bits(dtype):
    def run(bounded):
        def loss_fn(model, batch):
            return squared_error(model, batch) + 1e-3 * bounded(1 + 0 * model(batch[0])).acosh().float().mean()

        return train(loss_fn=loss_fn, make=lambda params: optim.SGD(params, 0.01), dtype=dtype, steps=3)

    (cause,), _ = run(lambda x: x.clamp(min=1 + 1e-6))
    assert "`x.clamp(min=1 + 1e-6)`. Do that on `x.float()`" in cause.advice
    causes, error = run(lambda x: x.float().clamp(min=1 + 1e-6))
    assert (causes, math.isfinite(error)) == ([], True)


def test_a_search_that_finds_nothing_leaves_no_trace():
    """Another hand spoils the gradient, and mends it after the callback has looked."""

    class Spoilt(Regressor):
        def on_after_backward(self):
            self.network[0].bias.grad[0] = math.inf

        def on_before_optimizer_step(self, optimizer):
            self.network[0].bias.grad[0] = 0

    modules, callback = [], HybridOptimization(budget=0)
    for callbacks in [], [callback]:
        torch.manual_seed(0)
        modules.append(Spoilt(lr=1e-2))
        fit(modules[-1], loader(), *callbacks, max_steps=25)
    assert callback.causes == []
    assert modules[1].calls == 25
    assert_same_weights(*modules)
    assert math.isfinite(final_loss(modules[1]))
