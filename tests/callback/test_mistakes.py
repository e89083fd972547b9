"""Mistakes outside the layers. `python -m benchmarks.causes` plants each in three models, and trains their cures."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint

from benchmarks.causes import cases, setups
from hybrid_opt import HybridOptimization, RotatedAdam
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo
from tests.training import Physics, Regressor, StopAt, assert_same_weights, collocation, fit, loader

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


@pytest.mark.parametrize(("turn", "name"), list(enumerate(cases.MISTAKES)))
@pytest.mark.slow
def test_a_mistake_is_named_first_and_early_and_following_the_advice_helps(turn, name):
    setup = replace(cases.planted(name)[1 + (turn + 1) % 2], reentrant=True)
    broken = setups.fit(setup, callback := HybridOptimization("monitor", "uniform", 2), steps=80)
    assert cases.is_named_first(setup, callback), callback.causes
    # A softmax harms the loss long before it harms the error rate.
    assert setups.fit(cases.cured(setup), steps=80).error() < broken.error() / (1 if "softmax" in name else 1.3)


@pytest.mark.parametrize("setup", cases.healthy(17), ids=lambda setup: setup.twist or "plain")
@pytest.mark.slow
def test_a_look_alike_is_not_named(setup):
    setups.fit(setup, callback := HybridOptimization(), steps=70)
    assert callback.causes == []


@pytest.mark.parametrize("twist", ["wild inputs", "omitted layers", "strong decay"])
def test_a_trial_of_advice_is_quoted_and_leaves_no_trace(twist):
    setup = cases.planted(twist)[0]
    watched = setups.fit(setup, callback := HybridOptimization("monitor", "uniform", 2), steps=40)
    assert "In a trial of 30 steps" in callback.causes[0].evidence
    assert_same_weights(watched, setups.fit(setup, steps=40))


def causes_of(module, data=None, steps=40, **options):
    fit(
        module,
        data or loader(1024),
        callback := HybridOptimization("monitor", "uniform", 2),
        max_steps=steps,
        **options,
    )
    return [(cause.name, cause.where) for cause in callback.causes]


@pytest.mark.parametrize(
    ("last", "loss"),
    [
        (nn.ReLU(), functional.l1_loss),
        (nn.ReLU6(), functional.huber_loss),
        (nn.Sigmoid(), lambda outputs, targets: functional.mse_loss(4 * outputs - 1, 6 * targets)),
        (nn.Tanh(), lambda outputs, targets: (3 * targets.flatten() - outputs.flatten()).pow(2).sum()),
        (
            nn.Sigmoid(),
            lambda outputs, targets: functional.binary_cross_entropy_with_logits(outputs, targets.sigmoid()),
        ),
        (nn.Softmax(1), lambda outputs, targets: functional.nll_loss(outputs, targets.argmax(1))),
    ],
)
def test_other_last_activations_are_named_by_their_module(last, loss):
    module = Regressor(nn.Sequential(zoo.mlp(), last, nn.Dropout(0.1)))
    module.loss = lambda batch: loss(module.network(batch[0]), batch[1])
    assert causes_of(module, steps=1) == [("last activation", "network.1")]


def test_a_residual_that_broadcasts_is_named_and_a_pinns_points_are_not():
    class Forced(Physics):
        def training_step(self, batch, batch_idx):
            return super().training_step(self.points, batch_idx)

    module = Forced()
    module.points = torch.linspace(0, 3, 8, dtype=torch.float64)[:, None].requires_grad_()
    assert causes_of(module, collocation()) == []
    (module := Regressor()).loss = lambda batch: (module.network(batch[0])[:, :1] + batch[0][:, 0].sin()).pow(2).mean()
    assert causes_of(module, steps=1)[0][0] == "broadcast targets"


@pytest.mark.parametrize(
    ("loss", "names"),
    [
        (lambda out, y: torch.maximum(0.1 * (out - y), 0.9 * (y - out)).mean(), ["broadcast targets"]),
        (lambda out, y: -(y.gt(0) * out.sigmoid().log()).mean(), ["broadcast targets"]),
        (lambda out, y: (y[:, None] - out.tanh() - out).square().mean(), []),
        (lambda out, y: (-((out - y) ** 2)).exp().mean(), []),
    ],
    ids=["quantile", "likelihood", "one term of a residual", "kernel"],
)
def test_losses_that_are_written_by_hand(loss, names):
    (module := Regressor()).loss = lambda batch: loss(module.network(batch[0])[:, :1], 5 * batch[1][:, 0])
    assert [name for name, _ in causes_of(module, steps=1)] == names


def test_wild_targets_are_named_where_they_have_driven_the_weights_to_nan():
    x, y = zoo.regression(1024)
    module = Regressor(perceptron([6, 16, 2], "relu"), lambda module: torch.optim.SGD(module.parameters(), 0.01))
    fit(module, Rows(x, 1e5 * y).loader(32), callback := HybridOptimization(), max_steps=30)
    assert callback.causes[0].name == "target scale"


@pytest.mark.parametrize("moved", [False, True])
def test_a_parameter_outside_the_optimizer_is_named_unless_the_user_moves_it(moved):
    class Scaled(Regressor):
        def loss(self, batch):
            return functional.mse_loss(self.gain * self.network(batch[0]), batch[1])

        def on_train_batch_end(self, *args):
            self.gain.data += 0.01 * moved

    module = Scaled(optimizer=lambda module: torch.optim.Adam(module.network.parameters(), 1e-2))
    module.gain = nn.Parameter(torch.ones(()))
    assert causes_of(module) == [("no gradient", "gain")] * (not moved)


def test_a_fixed_filter_that_is_made_in_the_step_is_no_mistake():
    def smoothed(model, x):
        nn.init.constant_((layer := nn.Linear(2, 2, bias=False)).weight, 0.5)
        return layer(model.net(x))

    assert causes_of(Regressor(zoo.Net(smoothed, net=zoo.mlp())), steps=1) == []


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_reentrant_checkpointing_that_cuts_off_the_first_layers_is_named():
    def forward(model, x):
        return model.net[2:](checkpoint(model.net[:2], x, use_reentrant=True))

    assert causes_of(Regressor(zoo.Net(forward, net=zoo.mlp())), steps=100)[0] == ("no gradient", "network.parts.net.0")


def test_wild_inputs_that_do_no_harm_are_not_named():
    x, y = zoo.regression(1024)
    network = nn.Sequential(nn.Linear(6, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 2))
    assert causes_of(Regressor(network, lr=1e-2), Rows(500 * x, y).loader(64)) == []


@pytest.mark.parametrize(
    ("make", "interval"),
    [
        (lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 10), "step"),
        (lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1e-2, 320), "epoch"),
    ],
)
def test_a_schedule_whose_length_is_counted_in_the_other_unit(make, interval):
    def configure(module):
        optimizer = torch.optim.Adam(module.parameters(), 1e-2)
        return [optimizer], [{"scheduler": make(optimizer), "interval": interval}]

    fit(Regressor(optimizer=configure), loader(1024), callback := HybridOptimization(), StopAt(30), max_epochs=10)
    assert callback.causes[0].name == "schedule interval"
    assert f'"interval": "{interval}"' not in callback.causes[0].advice


def test_a_rate_is_not_advised_where_a_trial_shows_that_it_gains_nothing():
    """The loss falls along the step for ever, towards a bound that it has all but reached."""
    module = Regressor(nn.Sequential(zoo.mlp(), nn.Sigmoid()), lr=1e-2)
    module.loss = lambda batch: (0.5 * module.network(batch[0]) - 20 - batch[1]).square().mean()
    assert "learning rate too low" not in dict(causes_of(module, steps=300))


class TestVerdict:
    def summary(self, caplog, module, steps, mode="monitor"):
        caplog.set_level(logging.INFO, "lightning.pytorch.utilities.rank_zero")
        fit(module, loader(1024), HybridOptimization(mode, record="run"), max_steps=steps)
        (run,) = read_runs(Path("run"))
        assert run.remark in caplog.records[-1].message
        return caplog.records[-1].message

    def on_noise(self, caplog, kind):
        module = Regressor(optimizer=lambda own: kind(own.parameters(), 1e-2))
        module.loss = lambda batch: functional.mse_loss(module.network(batch[0]), torch.randn_like(batch[1]))
        return self.summary(caplog, module, 200)

    def test_what_could_not_be_checked_is_not_ruled_out(self, caplog):
        told = self.on_noise(caplog, RotatedAdam)
        assert re.search("Ruled out.*last activation", told)
        assert not re.search("eps underflow|weight decay|too low|schedule", told)

    def test_a_loss_that_has_not_fallen_is_said_so_with_what_was_ruled_out(self, caplog):
        told = self.on_noise(caplog, torch.optim.Adam)
        assert re.search("has not fallen.*No known cause.*Ruled out.*last activation.*weight decay.*too low", told)
        assert "No stall" not in told

    def test_a_loss_that_is_not_finite_is_said_to_be(self, caplog):
        module = Regressor(lr=1e-2)
        module.loss = lambda batch: Regressor.loss(module, batch) * (1 if module.global_step < 15 else torch.nan)
        assert "NaN or infinite since about step 30" in self.summary(caplog, module, 35, "auto")

    def test_a_short_fit_claims_nothing_and_counts_in_the_singular(self, caplog):
        told = self.summary(caplog, Regressor(), 1)
        assert ("No stall" in told, "1 probe," in told, "1 Adam step," in told) == (False, True, True)
