"""Faults are planted in the package's own code. Each must cost one warning, and never the fit."""

import warnings
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torchmetrics import MeanSquaredError

from hybrid_opt import HybridOptimization
from hybrid_opt.reporting.record import read_runs
from tests.callback.test_validation import FEW, Validated, batches, train
from tests.training import Parity, Regressor, StopAt, Student, assert_same_weights, fit, lessons, loader, parity_loader

PACKAGE = "hybrid_opt."


def plant(monkeypatch, target, after=0):
    """The function works `after` times, and fails from then on."""
    owner, _, name = (PACKAGE + target).rpartition(".")
    working, calls = getattr(resolve_name(owner), name), []

    def failing(*args, **kwargs):
        calls.append(None)
        if len(calls) > after:
            raise ZeroDivisionError("planted")
        return working(*args, **kwargs)

    monkeypatch.setattr(PACKAGE + target, failing)


def warned(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run()
    return result, [str(one.message) for one in caught if str(one.message).startswith("HybridOptimization")]


def healthy(*callbacks):
    options = {"data": lessons(10), "held_out": lessons(1), "max_steps": 30}
    return train(lambda: Validated(Student().network), *callbacks, ModelCheckpoint("saved"), **options)


@pytest.mark.parametrize(
    ("target", "after"),
    [
        ("engine.driver.Driver.start", 0),
        ("engine.driver.Driver.start_epoch", 1),
        ("engine.driver.Driver.before_batch", 5),
        ("engine.engine.Engine._note_loss", 0),
        ("engine.faults.Faults.after_backward", 5),
        ("engine.override.UpdateOverride._before", 5),
        ("engine.override.UpdateOverride._after", 5),
        ("engine.readings.Readings.note_gradients", 1),
        ("engine.readings.Readings.close_window", 1),
        ("engine.shown.ShownWeights.validating", 1),
        ("engine.shown.ShownWeights.on_validation", 1),
        ("engine.shown.ShownWeights.saving", 1),
        ("engine.driver.Driver.end_epoch", 1),
        ("engine.driver.Driver.settle", 0),
        ("engine.state.State.to_dict", 0),
        ("engine.engine.short_summary", 0),
        ("causes.diagnoses.inspect_pass", 0),
        ("causes.diagnoses.decay_pull", 0),
        ("causes.diagnoses.Course", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_healthy_run_goes_on_as_it_would_have(target, after, monkeypatch):
    alone = healthy()
    plant(monkeypatch, target, after)
    callback = HybridOptimization()
    module, (message,) = warned(lambda: healthy(callback))
    assert "ZeroDivisionError('planted') in failing" in message
    assert_same_weights(module, alone)
    assert callback.summary()["adam_steps"] == 30


@pytest.mark.parametrize(
    "target",
    [
        "engine.override.UpdateOverride._finish",
        "engine.override.UpdateOverride._prepare",
        "engine.real_step.RealStep.review",
    ],
)
@pytest.mark.slow
def test_a_fault_among_other_steps_leaves_the_optimizer_whole_and_a_checkpoint_that_resumes(target, monkeypatch):
    module, callback = Student(lr=3e-3), HybridOptimization("fast")
    start = module.test_loss()
    with monkeypatch.context() as patch:
        plant(patch, target, after=50)
        trainer, (message,) = warned(lambda: fit(module, lessons(), callback, max_epochs=1))
    (optimizer,) = trainer.optimizers
    assert "your optimizer alone" in message
    assert (callback.summary()["rotated_steps"] > 0, callback.summary()["rollbacks"]) == (True, 1)
    assert (optimizer.param_groups[0]["lr"], len(optimizer._optimizer_step_pre_hooks)) == (3e-3, 0)
    assert module.test_loss() < 0.7 * start
    trainer.save_checkpoint("last.ckpt")
    resumed, messages = warned(
        lambda: fit(Student(), lessons(), HybridOptimization(), max_steps=110, ckpt_path="last.ckpt")
    )
    assert (resumed.global_step, messages) == (110, [])


@pytest.mark.parametrize(
    ("target", "feature"),
    [
        ("reporting.record.RecordWriter.write", "its record"),
        ("reporting.reporter.spectrum_figures", "curvature part of its reports"),
        ("causes.diagnoses.find_causes", "a search for causes"),
    ],
)
@pytest.mark.slow
def test_a_fault_in_one_feature_leaves_the_rescue_to_go_on(target, feature, monkeypatch):
    plant(monkeypatch, target)
    callback = HybridOptimization(record="run")
    _, (message,) = warned(lambda: fit(Parity(), parity_loader(), callback, StopAt(130), max_epochs=2))
    assert feature in message
    assert callback.summary()["rotated_steps"] > 0


def test_two_faults_get_a_warning_each():
    class Flaky(Regressor):
        def loss(self, batch):
            loss = super().loss(batch)
            return loss if "log" not in vars(self) else loss * torch.nan if self.global_step > 2 else torch.empty(2**58)

    _, messages = warned(lambda: fit(Flaky(), loader(), HybridOptimization("always"), max_steps=12))
    assert ["NaN" in message for message in messages] == [False, True]


def test_a_check_of_the_users_that_only_a_trial_point_fails_does_not_end_the_fit():
    class Checking(Parity):
        def on_train_batch_start(self, *args):
            self.real = self.network[0].weight.detach().clone()

        def loss(self, batch):
            if self.global_step and not torch.equal(self.network[0].weight, self.real):
                raise ValueError("the weights have been tampered with")
            return super().loss(batch)

    trainer, (message,) = warned(lambda: fit(Checking(), parity_loader(), HybridOptimization(), max_steps=120))
    assert (trainer.global_step, "tampered" in message) == (120, True)


@pytest.mark.parametrize("place", ["closure", "step"])
def test_an_error_that_the_module_catches_leaves_the_later_steps_to_the_winner(place):
    def refuse(batch_idx):
        if batch_idx in (3, 50):
            raise torch.OutOfMemoryError

    class Skipping(Student):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            def closure():
                optimizer.zero_grad()
                self.manual_backward(self.loss(batch))
                refuse(batch_idx * (place == "closure"))

            optimizer = self.optimizers()
            hook = optimizer.optimizer.register_step_pre_hook(lambda *args: refuse(batch_idx * (place == "step")))
            with suppress(torch.OutOfMemoryError), hook:
                optimizer.step(closure=closure)

    trainer = fit(Skipping(lr=1e-4), lessons(), callback := HybridOptimization("fast"), max_epochs=1)
    assert callback.summary()["rotated_steps"] > 60
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1e-4


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_a_metric_with_a_value_for_each_output_is_left_out_of_the_record():
    class Detailed(Validated):
        def __init__(self):
            super().__init__()
            self.each = MeanSquaredError(num_outputs=2)

        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            self.each.update(self.network(batch[0]), batch[1])
            self.log("each", self.each, logger=False)

    train(Detailed, HybridOptimization(record="run"), data=batches(FEW), max_steps=3)
    assert [list(row["metrics"]) for row in read_runs(Path("run"))[0].rows["validation"]] == [["val_loss"]] * 3
