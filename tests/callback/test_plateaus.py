"""Rotated steps, the restart and the handback in real Trainers."""

import copy

import lightning.pytorch as lightning
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from hybrid_opt import HybridOptimization
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.optim.stack import Stack
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.verdict import verdict
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo
from tests.training import (
    Parity,
    Recorder,
    Regressor,
    StopAfterNewtonSteps,
    StopAt,
    assert_same_weights,
    deep_sigmoid,
    final_loss,
    fit,
    kinds,
    loader,
    pair,
    parity_loader,
    saddle,
)

PARITIES = parity_loader()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_a_plateau_with_no_sign_of_its_end_is_left(seed):
    adam, hybrid, callback = pair(Parity, PARITIES, 400, seed, adam_steps=900)
    assert hybrid.test_loss() < 0.05 < 0.5 < adam.test_loss()
    assert 400 + callback.summary()["extra_work"] < 900
    assert callback.events[0].details["diagnosis"] in ("plateau", "saddle")


@pytest.mark.slow
def test_rotated_steps_are_named_and_never_called_sigmasvd(tmp_path):
    callback, logger = HybridOptimization(record=tmp_path), Recorder()
    fit(Parity(), PARITIES, callback, max_steps=400, logger=logger)
    summary, told = callback.summary(), " ".join(verdict(read_runs(tmp_path)[0]))
    assert (summary["sigmasvd_steps"], summary["adam_steps"] + summary["rotated_steps"]) == (0, 400)
    assert "rotated steps took the training loss" in told
    assert "SigmaSVD" not in told + " ".join(event.reason for event in callback.events)
    assert max(row.get("hybrid_steps/rotated", 0) for _, row in logger.rows) == summary["rotated_steps"]
    assert not any(row.get("hybrid/phase") for _, row in logger.rows)


def scheduled(module):
    optimizer = torch.optim.AdamW(module.parameters(), 1e-3, weight_decay=0.3)
    return [optimizer], [{"scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.999), "interval": "step"}]


def in_groups(module):
    first, last = module.network[0], module.network[-1]
    return torch.optim.Adam([{"params": first.parameters()}, {"params": last.parameters(), "lr": 1e-4}], 1e-3)


def half_precision():
    return {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))}


SETUPS = {
    "schedule and decoupled decay": (scheduled, dict),
    "coupled decay": (lambda m: torch.optim.Adam(m.parameters(), 1e-3, weight_decay=1e-4), dict),
    "groups": (in_groups, dict),
    "clipping": (None, lambda: {"gradient_clip_val": 1e-3, "gradient_clip_algorithm": "value"}),
    "accumulation": (None, lambda: {"accumulate_grad_batches": 2}),
    "loss scaling": (None, half_precision),
    "fused loss scaling": (lambda m: torch.optim.Adam(m.parameters(), 1e-3, fused=True), half_precision),
}


@pytest.mark.parametrize(("optimizer", "options"), SETUPS.values(), ids=SETUPS)
@pytest.mark.slow
def test_a_rotated_step_follows_the_users_optimizer(optimizer, options):
    """The biases have no frames, so their step is Adam's formula on the gradient that the optimizer got."""

    class Spy(lightning.Callback):
        def on_train_start(self, trainer, module):
            self.checked, self.bias = 0, module.network[-1].bias
            trainer.optimizers[0].register_step_post_hook(self.after_step)

        def on_train_batch_start(self, trainer, *args):
            self.before, self.group = self.bias.detach().clone(), dict(trainer.optimizers[0].param_groups[-1])
            self.arm = copy.deepcopy(callback.state_dict()["steering"]["incumbent"])

        def after_step(self, *args):
            # The first step of all goes to the shadow's weights.
            if not callback.summary()["rotated_steps"] or self.checked == 25:
                return
            decay, rate, multiple = self.group["weight_decay"], self.group["lr"], self.arm["rate"]
            decoupled, moments = self.group["decoupled_weight_decay"], self.arm["state"]["moments"][3]
            gradient = self.bias.grad + decay * (not decoupled) * self.before
            assert gradient.abs() <= options().get("gradient_clip_val", 1) * 1.001
            mean, square = moments["exp_avg"], moments["exp_avg_sq"]
            mean, square = 0.9 * mean + 0.1 * gradient, 0.95 * square + 0.05 * gradient**2
            step = (
                rate * multiple * mean.lerp(gradient, 0.15) / square.sqrt() * (1 - 0.95 ** (moments["step"] + 1)) ** 0.5
            )
            expected = self.before * (1 - rate * multiple * decay * decoupled) - step
            torch.testing.assert_close(self.bias.detach(), expected, rtol=0, atol=1e-7)
            self.checked += 1

    callback, spy = HybridOptimization(), Spy()
    fit(Parity(optimizer), PARITIES, callback, spy, StopAt(170), max_steps=2000, **options())
    assert spy.checked == 25


@pytest.mark.slow
def test_a_schedule_whose_base_rate_is_never_reached_sets_no_limit():
    def noam(module):
        optimizer = torch.optim.Adam(module.parameters(), 1.0)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1e-3 * min((step + 1) / 20, 1))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    fit(module := Parity(noam), PARITIES, HybridOptimization(), max_steps=500)
    assert module.test_loss() < 0.05


@pytest.mark.slow
def test_a_constraint_that_the_module_applies_is_kept():
    class Clamped(Parity):
        def on_before_zero_grad(self, optimizer):
            self.network[0].weight.data.clamp_(-0.2, 0.2)

    fit(module := Clamped(), PARITIES, callback := HybridOptimization(), max_steps=400)
    assert callback.summary()["rotated_steps"] > 150
    assert module.network[0].weight.abs().max() < 0.3


@pytest.mark.slow
def test_early_stopping_that_min_epochs_overrules_does_not_end_the_search():
    class Examinee(Parity):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch))

        def val_dataloader(self):
            return parity_loader(1, 1000)

    stopper = lightning.callbacks.EarlyStopping("val_loss", min_delta=0.01, patience=2)
    fit(module := Examinee(), parity_loader(40), stopper, HybridOptimization(), min_epochs=12, max_epochs=12)
    assert module.test_loss() < 0.1


@pytest.mark.slow
def test_manual_optimization_under_autocast_leaves_the_plateau():
    class Manual(Parity):
        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(self.loss(batch))
            self.optimizers().step()

    module = Manual()
    module.automatic_optimization = False
    fit(module, PARITIES, HybridOptimization(), max_steps=500, precision="bf16-mixed")
    assert module.test_loss() < 0.05


@pytest.mark.slow
def test_skipped_batches_do_not_hold_adams_step_down():
    class Skipping(Regressor):
        def training_step(self, batch, batch_idx):
            return None if batch_idx % 4 == 3 else self.loss(batch)

    module, logger = Skipping(saddle().network), Recorder()
    fit(module, loader(64 * 400, 64), callback := HybridOptimization(subspace="factored"), max_steps=400, logger=logger)
    scales = [row["hybrid/adam_scale"] for _, row in logger.rows if row.get("hybrid/adam_scale")]
    assert min(scales) >= 1 / 32
    assert "switch_to_adam" in kinds(callback)
    assert scales[-1] == 1


def test_a_model_that_cannot_be_replayed_is_left_to_its_optimizer():
    class Once(Parity):
        def on_train_batch_start(self, batch, batch_idx):
            self.allowed = {id(batch[0]): True}

        def loss(self, batch):
            assert self.allowed[id(batch[0])]
            return super().loss(batch)

    with pytest.warns(RuntimeWarning, match="loss_fn"):
        adam, hybrid, _ = pair(Once, PARITIES, 150)
    assert_same_weights(adam, hybrid)


def test_a_rotated_step_that_fails_is_undone_and_not_tried_again(monkeypatch):
    def failing(self, *arguments):
        if callback.summary()["switches"]:
            raise torch.OutOfMemoryError
        return directions(self, *arguments)

    directions = Stack.directions
    monkeypatch.setattr(Stack, "directions", failing)
    module, callback = Parity(), HybridOptimization()
    with pytest.warns(RuntimeWarning, match="rotated steps failed"):
        fit(module, PARITIES, callback, max_steps=300)
    assert kinds(callback).count("switch_to_rotated") == 1
    assert any("OutOfMemoryError" in event.reason for event in callback.events)
    assert module.test_loss() < 0.72


@pytest.mark.slow
def test_a_run_at_the_noise_of_its_labels_pays_little_and_loses_nothing():
    x, y = zoo.regression(64 * 2500)
    data = Rows(x, y + 0.7 * torch.randn_like(y)).loader(64)
    adam, hybrid, callback = pair(lambda: Regressor(perceptron([6, 16, 2], "tanh"), lr=5e-3), data, 2500)
    assert callback.summary()["probes"] > 0
    assert callback.summary()["extra_work"] < 0.1 * 2500
    assert final_loss(hybrid, 2000) < final_loss(adam, 2000) + 0.01


def test_a_named_subspace_and_monitoring_take_no_rotated_steps():
    for arguments in ({"subspace": "factored"}, {"mode": "monitor"}):
        adam, hybrid, callback = pair(Parity, PARITIES, 150, **arguments)
        assert callback.summary()["probes"] > callback.summary()["rotated_steps"] == 0
    assert_same_weights(adam, hybrid)


def rewinds(module, steps=20):
    callback = HybridOptimization()
    fit(module, loader(4096, 128), callback, StopAfterNewtonSteps(steps), max_steps=300)
    return [event.details for event in callback.events if event.kind == "rewind"]


def test_a_signal_that_dies_in_random_weights_is_rescaled():
    (rewind,) = rewinds(module := deep_sigmoid())
    assert rewind["shrinkage"] > 1e6
    assert final_loss(module) < 0.3


def test_pretrained_weights_and_those_beside_frozen_ones_are_never_rescaled():
    pretrained, beside = deep_sigmoid(), deep_sigmoid()
    with torch.no_grad():
        pretrained.network[4].weight += 0.2 * torch.randn(16, 1).sign() * torch.randn(16).sign()
    beside.network[0].requires_grad_(False)
    assert [["shrinkage" in rewind for rewind in rewinds(module, 2)] for module in (pretrained, beside)] == [
        [False]
    ] * 2


def test_training_shows_in_the_weights_and_no_usual_start_does():
    starts = [nn.init.xavier_uniform_, nn.init.kaiming_normal_, nn.init.orthogonal_, nn.init.trunc_normal_]
    shapes = [(64, 64), (10, 300), (32, 16, 3, 3), (200, 3)]
    assert not trained_share([start(torch.empty(shape)) for start in starts for shape in shapes])
    fit(trained := Regressor(perceptron([6, 32, 32, 2], "tanh"), lr=1e-2), loader(), max_steps=200)
    assert trained_share(trained.parameters())


@pytest.mark.parametrize("rate", [0.03, 0.3])
@pytest.mark.slow
def test_the_handback_does_not_let_the_loss_jump(rate):
    class Curve(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *args):
            if "switch_to_adam" in kinds(callback):
                losses.append(final_loss(module, 512))

    x, y = zoo.regression(64 * 700)
    module, callback, losses = Regressor(saddle().network, lr=rate), HybridOptimization(subspace="factored"), []
    fit(module, Rows(x, y).loader(64), callback, Curve(), max_steps=700)
    losses = torch.tensor(losses)
    assert len(losses) > 400
    assert (losses / losses.cummin(0).values).max() < 1.25
