"""Trials in real Trainers: what they record, what they cost, and the control."""

import gc

import lightning.pytorch as lightning
import pytest
import torch
from torch import nn

from hybrid_opt import HybridOptimization
from hybrid_opt.curvature import cost
from hybrid_opt.reporting.page import write_report
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests.callback.test_validation import Validated, train
from tests.training import (
    Parity,
    Recorder,
    Regressor,
    StopAfterNewtonSteps,
    StopAt,
    assert_same_weights,
    collocation,
    deep_sigmoid,
    final_loss,
    fit,
    kinds,
    loader,
    pair,
    parity_loader,
    saddle,
    stalling_physics,
    without_squares,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


def noise(steps):
    return Rows(torch.randn(128 * steps, 6), torch.randn(128 * steps, 2)).loader(128)


def test_a_trial_is_listed_recorded_and_drawn(tmp_path):
    fit(saddle(), loader(2048), callback := HybridOptimization(record=tmp_path), max_steps=40)
    real, shadow = (trial := callback.trials[0]).arms
    assert (real.method, real.rate, shadow.method, trial.winner) == ("optimizer", 1, "factored", shadow)
    assert shadow.score < real.score / 2
    assert 0 < real.work <= shadow.work
    assert trial.step < next(event.step for event in callback.events if event.kind == "switch_to_sigmasvd")
    assert read_runs(tmp_path)[0].trials == callback.trials
    page = write_report([tmp_path], tmp_path / "report.html").read_text("utf-8")
    assert "<h2>Trials</h2>" in page
    assert f'score">{shadow.score:.4g}</td>' in page


@pytest.mark.parametrize("accumulation", [1, 2])
def test_lost_trials_leave_weights_statistics_and_dropout_as_they_would_have_been(accumulation):
    def trained(*callbacks):
        torch.manual_seed(0)
        module = Regressor(nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 2)), lr=0.03)
        fit(module, data, *callbacks, max_steps=130, accumulate_grad_batches=accumulation)
        return module

    data, callback = noise(260), HybridOptimization(subspace="factored")
    assert_same_weights(trained(callback), trained())
    assert {trial.winner.method for trial in callback.trials} == {"optimizer"}


@pytest.mark.slow
def test_a_search_tries_rates_down_to_below_the_users_own_and_the_first_weights(monkeypatch):
    monkeypatch.setattr("hybrid_opt.policy.controller.DWELL", 10)
    module, callback = Regressor(perceptron([6, 8, 2], "relu"), lr=4e-3), HybridOptimization()
    module.loss = lambda batch: (module.network(batch[0]) - batch[1]).abs().mean()
    fit(module, noise(800), callback, StopAt(800), max_steps=100_000)
    rates = [event.details["rate"] for event in callback.events if "rate" in event.details]
    assert min(rates) < 1 < rates[0] < max(rates)
    assert "rewind" in kinds(callback)


@pytest.mark.slow
def test_rotated_steps_are_tried_early_beside_dear_steps_on_mini_batches():
    """So short a fit's share for rivals would not pay for the whole trial."""
    fit(deep_sigmoid(), loader(16384, 128), callback := HybridOptimization(), StopAt(120), max_steps=300)
    assert [[arm.method for arm in trial.arms] for trial in callback.trials[:2]] == [
        ["optimizer", "factored"],
        ["factored", "rotated"],
    ]


def test_rotated_steps_that_lose_to_dear_steps_are_tried_at_a_higher_rate(monkeypatch):
    monkeypatch.setattr("hybrid_opt.methods.rotated.natural_rate", lambda *arguments: 1e-6)
    monkeypatch.setattr("hybrid_opt.policy.budget._RIVAL_SHARE", 1.0)
    fit(deep_sigmoid(), loader(16384, 128), callback := HybridOptimization(), StopAt(100), max_steps=1000)
    lost, again = (trial.arms[1] for trial in callback.trials[1:3])
    assert (lost.method, again.method, again.rate) == ("rotated", "rotated", pytest.approx(3 * lost.rate))


def test_a_look_that_a_short_fit_of_a_dear_model_cannot_afford_waits(monkeypatch):
    monkeypatch.setattr(cost, "_SECONDS_AN_OPERATION", 1.0)
    adam, hybrid, callback = pair(Parity, parity_loader(60), 60)
    assert_same_weights(adam, hybrid)
    assert callback.summary()["probes"] == 0
    assert 0 < callback.summary()["extra_work"] < 12


@pytest.mark.usefixtures("no_saddles")
def test_secant_steps_are_called_secant_steps(capsys, caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    callback, bar = HybridOptimization(), lightning.callbacks.TQDMProgressBar()
    module = stalling_physics(without_squares)
    fit(module, collocation(), callback, bar, StopAfterNewtonSteps(4), max_steps=200, enable_progress_bar=True)
    shown = capsys.readouterr().out
    assert "phase=Secant" in shown
    assert "4 secant steps" in caplog.text
    assert "SigmaSVD" not in shown + caplog.text + " ".join(event.reason for event in callback.events)
    assert callback.summary()["sigmasvd_steps"] == callback.summary()["secant_steps"] == 4


def test_a_jump_that_meets_a_skipped_batch_is_made_at_the_next():
    class Skipping(Regressor):
        def training_step(self, batch, batch_idx):
            jumping = "switch_to_sigmasvd" in kinds(callback) and not skipped
            skipped.extend([batch_idx] * jumping)
            return None if jumping else self.loss(batch)

    module, callback, skipped = Skipping(saddle().network), HybridOptimization(), []
    fit(module, loader(4096, 64), callback, StopAfterNewtonSteps(1), max_steps=64)
    assert skipped
    assert final_loss(module, 4096) == pytest.approx(callback.trials[0].winner.score, rel=0.3)


def test_a_stall_is_found_where_each_epoch_is_one_step():
    fit(module := saddle(), loader(), HybridOptimization(), max_steps=40, accumulate_grad_batches=4)
    assert final_loss(module) < 0.6 * final_loss(saddle())


def test_the_control_leaves_room_for_the_intervention_in_a_small_budget(monkeypatch):
    monkeypatch.setattr("hybrid_opt.policy.budget.LEAST_BUDGET", 600)
    callback = HybridOptimization(budget=0.1)
    train(lambda: Validated(saddle().network), callback, StopAt(40), data=loader(2048), max_steps=4000)
    assert callback.summary()["sigmasvd_steps"] > 5


def test_a_layer_that_is_unfrozen_in_an_intervention_does_not_skip_the_ramp():
    class Thaw(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *args):
            module.spare.requires_grad_(callback.summary()["sigmasvd_steps"] >= 5)

    module, callback, logger = saddle(), HybridOptimization(), Recorder()
    module.spare = nn.Linear(2, 2)
    fit(module, loader(4096, 64), Thaw(), callback, max_steps=60, logger=logger, log_every_n_steps=1)
    assert [row["hybrid/adam_scale"] for _, row in logger.rows if "hybrid/adam_scale" in row][-1] < 1


@pytest.mark.parametrize(("make", "data"), [(saddle, lambda: loader(2048)), (stalling_physics, collocation)])
def test_no_tensor_waits_for_the_garbage_collector(make, data):
    """It runs so seldom that gradients in a reference cycle pile up for thousands of steps."""

    class Collector(lightning.Callback):
        def on_train_start(self, trainer, module):
            gc.collect()
            gc.set_debug(gc.DEBUG_SAVEALL)

        def on_train_end(self, trainer, module):
            gc.collect()

    try:
        fit(make(), data(), callback := HybridOptimization(), Collector(), StopAfterNewtonSteps(2), max_steps=200)
        shapes = [item.shape for item in gc.garbage if type(item) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert callback.trials
    assert not shapes
