"""The callback at its defaults, counted in steps."""

import lightning.pytorch as lightning
import pytest
import torch
from torch.utils.data import DataLoader

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.autoencoder import Autoencoder
from hybrid_opt.tasks.data import LabelledData
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo
from tests.oracles import dense_derivatives, vector
from tests.training import (
    Regressor,
    StopAfterNewtonSteps,
    assert_same_weights,
    deep_sigmoid,
    fading,
    final_loss,
    fit,
    full_batch,
    kinds,
    loader,
    pair,
    saddle,
)


@pytest.mark.parametrize("depth", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "data", [loader(), loader(1024, 16), full_batch(), full_batch(1)], ids=["4", "64", "full", "one"]
)
def test_an_exact_saddle_is_left(data, depth):
    adam, hybrid, callback = pair(lambda: saddle(depth), data, 150, enough=12)
    assert not vector(adam.parameters()).any()
    assert final_loss(hybrid, 32) < 0.6 * final_loss(adam, 32)
    assert callback.events[0].details["diagnosis"] == ("saddle" if depth == 2 else "flat region")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_plateau_is_left_sooner_than_by_adam_with_more_work(seed):
    adam, hybrid, callback = pair(deep_sigmoid, loader(4096, 128), 150, seed, adam_steps=1000)
    summary = callback.summary()
    assert summary["adam_steps"] + summary["sigmasvd_steps"] + summary["rotated_steps"] == 150
    assert 150 + summary["extra_work"] < 1000
    assert final_loss(hybrid) < 0.5 * final_loss(adam)
    assert {"probe", "switch_to_sigmasvd", "rewind", "confirm", "switch_to_adam"} <= set(kinds(callback))


@pytest.mark.slow
def test_vanishing_gradients_on_a_full_batch_get_factored_steps():
    adam, hybrid, callback = pair(deep_sigmoid, full_batch(), 130, enough=25)
    assert callback.events[0].details["subspace"] == "factored"
    assert final_loss(hybrid, 32) < 0.2 * final_loss(adam, 32)


@pytest.mark.slow
def test_a_learning_rate_that_saturates_an_autoencoder_is_rescued():
    splits = LabelledData().splits
    adam, hybrid, _ = pair(lambda: Autoencoder((784, 64, 32, 16, 8), lr=0.1), splits.train.loader(128, True), 200)
    assert adam.errors(splits.test.features).mean() > 50
    assert hybrid.errors(splits.test.features).mean() < 45


@pytest.mark.slow
def test_a_full_batch_is_probed_with_krylov_vectors_and_gets_a_far_lower_loss():
    x = torch.linspace(-1, 1, 32)[:, None]
    curve = (x, torch.sin(5 * x))
    data = DataLoader([curve] * 50, batch_size=None)
    # A fading rate makes the stall certain, and two layers leave no poor minimum to end in.
    adam, hybrid = (Regressor(perceptron([1, 12, 12, 1], "tanh"), optimizer, 3e-3) for optimizer in (None, fading))
    fit(adam, data, max_steps=1500)
    fit(hybrid, data, callback := HybridOptimization(), StopAfterNewtonSteps(20), max_steps=1000)
    assert hybrid.global_step + callback.summary()["extra_work"] < 1500
    assert callback.events[0].details["subspace"] == "krylov"
    assert hybrid.loss(curve) < 0.1 * adam.loss(curve)


@pytest.mark.parametrize("seed", range(2))
def test_healthy_training_is_not_touched(seed):
    adam, hybrid, callback = pair(lambda: Regressor(perceptron([6, 32, 2], "relu"), lr=3e-3), loader(2048), 400, seed)
    assert_same_weights(adam, hybrid)
    assert callback.summary()["extra_work"] <= 0.03 * 400


@pytest.mark.slow
def test_pure_noise_is_not_made_worse():
    x, y = torch.randn(8192, 6), torch.randn(8192, 2)
    adam, hybrid, callback = pair(deep_sigmoid, Rows(x, y).loader(128), 300)
    assert callback.trials[0].arms[1].method == "factored"
    assert hybrid.loss((x, y)) < 1.002 * adam.loss((x, y))


def test_a_warm_up_from_zero_is_not_a_stall():
    def warming(module):
        optimizer = torch.optim.Adam(module.parameters(), 1e-4)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 200)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    assert pair(lambda: Regressor(optimizer=warming), loader(1024), 150)[2].events == []


@pytest.mark.parametrize("by_limit", [True, False])
def test_a_fit_never_ends_on_unchecked_damage(by_limit):
    class Vandal(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *args):
            if callback.summary()["sigmasvd_steps"] == 5:
                self.good = callback.state_dict()["guard"]["good"]
                module.network[-1].weight.data += 100
            if callback.summary()["sigmasvd_steps"] == 5 and by_limit:
                trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + 1
            trainer.should_stop = not by_limit and hasattr(self, "good")

    callback, vandal, module = HybridOptimization(subspace="factored"), Vandal(), deep_sigmoid()
    trainer = fit(module, loader(16384, 128), vandal, callback, max_steps=200)
    assert kinds(callback)[-3:] == ["rollback", "switch_to_adam", "unchecked"]
    assert torch.equal(vector(module.parameters()), vector(vandal.good["params"]))
    moments = trainer.optimizers[0].state[module.network[0].weight]["exp_avg"]
    assert torch.equal(moments, vandal.good["optimizer"][0]["exp_avg"])


def test_damage_after_the_handback_is_rolled_back():
    class Vandal(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *args):
            if "switch_to_adam" in kinds(callback) and not hasattr(self, "before"):
                self.before = final_loss(module)
                trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + 50
                module.network[-1].weight.data += 100

    callback, vandal, module = HybridOptimization(subspace="factored"), Vandal(), saddle()
    fit(module, loader(4096, 128), callback, vandal, max_steps=500)
    assert any("Adam steps did harm" in event.reason for event in callback.events)
    assert final_loss(module) < 2 * vandal.before


def test_the_handback_scales_adams_step_and_hides_that_from_the_module(monkeypatch):
    class Watching(Regressor):
        def on_before_optimizer_step(self, optimizer):
            self.rates.add(optimizer.param_groups[0]["lr"])
            self.start = vector(self.parameters())

        def on_train_batch_end(self, *args):
            moved = vector(self.parameters()) - self.start
            self.ratios.append(float(moved.norm() / vector(p.grad for p in self.parameters()).norm()))

    module, callback = (
        Watching(saddle().network, lambda m: torch.optim.SGD(m.parameters(), 0.1)),
        HybridOptimization(subspace="factored", budget=0),
    )
    module.rates, module.ratios = set(), []
    # A handback that no trial has vouched for starts at the bottom of the ramp.
    monkeypatch.setattr("hybrid_opt.policy.budget.LEAST_BUDGET", 300)
    fit(module, loader(4096, 64), callback, max_steps=400)
    assert module.rates == {0.1}
    for scale in (1 / 32, 1 / 4, 1):
        assert sum(ratio == pytest.approx(0.1 * scale, rel=0.02) for ratio in module.ratios) >= 20


def test_always_mode_takes_the_damped_newton_step():
    batches = [zoo.regression(8, torch.float64), zoo.regression(9, torch.float64)]
    module = Regressor(torch.nn.Linear(6, 2)).double()
    module.network.weight.data *= 20
    params = list(module.parameters())
    start, (gradient, hessian) = vector(params), dense_derivatives(lambda: module.loss(batches[0]), params)
    scale = hessian.diag().rsqrt()
    scaled = hessian * scale * scale[:, None]
    damped = scaled + 0.03 * torch.linalg.eigvalsh(scaled)[-1] * torch.eye(14)
    fit(module, DataLoader(batches, batch_size=None), HybridOptimization("always", "full"), max_steps=1, precision=64)
    expected = start - scale * torch.linalg.solve(damped, scale * gradient)
    torch.testing.assert_close(vector(params), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_data_that_drifts_after_a_rescue_is_still_learnt():
    x, y = zoo.regression(64 * 700)
    y[64 * 250 :] *= -1
    _, hybrid, callback = pair(saddle, Rows(x, y).loader(64), 700, adam_steps=1)
    assert callback.summary()["sigmasvd_steps"] > 0
    assert hybrid.loss((x[-999:], y[-999:])) < 0.5 * saddle().loss((x, y))


def test_weight_decay_is_part_of_what_full_batch_steps_minimize():
    x, y = zoo.regression(32, torch.float64)
    module = Regressor(torch.nn.Linear(6, 2, bias=False), lambda m: torch.optim.Adam(m.parameters(), weight_decay=0.5))
    fit(module, DataLoader([(x, y)] * 4, batch_size=None), HybridOptimization("always"), max_epochs=1, precision=64)
    ridge = torch.linalg.solve(x.T @ x / 32 + 0.5 * torch.eye(6), x.T @ y / 32)
    torch.testing.assert_close(module.network.weight, ridge.T, atol=1e-6, rtol=0)


def test_an_unused_layer_is_not_a_flat_region():
    callback = HybridOptimization("monitor")
    fit(Regressor(zoo.MODELS["unused"]()), loader(), callback, max_steps=1)
    assert "the 3 reduced eigenvalues" in callback.events[0].reason
