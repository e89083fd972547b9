"""Which way a validation metric should go, and what an extra validation sees of the Trainer."""

import csv
from itertools import pairwise

import lightning.pytorch as lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torchmetrics import R2Score

from hybrid_opt import HybridOptimization
from hybrid_opt.hosts.lightning.metric import Metric, choose_metric
from tests.callback.test_validation import FEW, Validated, batches, overfits, train
from tests.training import QUIET, assert_same_weights, kinds, loader, saddle

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")
UNCLEAR = ["val_acc1", "val_top1", "val_mcc", "val_brier_score", "val_neg_log_likelihood", "val_neg_loss", "acc_drop"]


def chosen(guard, logged, *callbacks):
    questions, trainer = [], lightning.Trainer(callbacks=list(callbacks), **QUIET)
    return choose_metric(
        guard, trainer, logged if isinstance(logged, dict) else dict.fromkeys(logged), questions.append
    ), questions


@pytest.mark.parametrize(
    ("logged", "expected"),
    [
        (["val_acc", "val/loss_step", "val/loss_epoch"], Metric("val/loss_epoch", 1)),
        (["val_rmse", "val_recon_loss", "val_loss"], Metric("val_loss", 1)),
        (["lr", "val_acc"], Metric("val_acc", -1)),
        ({"lr": None, "val_MulticlassAccuracy": True}, Metric("val_MulticlassAccuracy", -1)),
        ({"val_acc": False}, Metric("val_acc", 1)),
    ],
)
def test_a_loss_comes_first_and_torchmetrics_overrules_a_name(logged, expected):
    assert chosen("auto", logged) == (expected, [])


@pytest.mark.parametrize("name", UNCLEAR)
def test_an_unknown_direction_is_asked_for_and_a_watcher_answers(name):
    metric, (question,) = chosen("auto", [name])
    assert (metric, question.startswith(f"Should {name} rise or fall?")) == (None, True)
    metric, (question,) = chosen(name, [name, "val_loss"])
    assert (metric, "val_loss is protected in its place" in question) == (Metric("val_loss", 1), True)
    for mode, sign in (("max", -1), ("min", 1)):
        assert chosen(name, {name: sign > 0}, EarlyStopping(name, mode=mode)) == (Metric(name, sign), [])


@pytest.mark.usefixtures("unscored_trials")
def test_a_torchmetrics_object_gives_its_direction_in_a_fit():
    class Scored(Validated):
        def __init__(self):
            super().__init__()
            self.fitness = R2Score()

        def validation_step(self, batch, batch_idx):
            self.fitness.update(self.network(batch[0]), batch[1])
            self.log("fitness", self.fitness)

    train(Scored, callback := HybridOptimization())
    found = overfits(callback)[0].details
    assert (found["metric"], found["metric_after"] < found["metric_before"]) == ("fitness", True)


def test_no_steps_are_taken_where_the_metric_that_was_asked_for_cannot_be_protected():
    class Unclear(Validated):
        def validation_step(self, batch, batch_idx):
            self.log("val_top1", -self.loss(batch))

    with pytest.warns(RuntimeWarning, match="Should val_top1 rise or fall"):
        module = train(Unclear, HybridOptimization(guard="val_top1"), max_steps=180)
    assert_same_weights(module, train(Unclear, max_steps=180))


def test_an_extra_validation_reads_the_trainer_as_a_real_one_does_and_writes_nothing(tmp_path):
    views, heard = [], []

    class Reading(Validated):
        logs = True

        def on_train_start(self):
            self.own_schedule = torch.optim.lr_scheduler.StepLR(self.trainer.optimizers[0], 1000)

        def on_validation_epoch_end(self):
            trainer = self.trainer
            views.append(
                (
                    (trainer.log_dir, self.logger.name, self.logger.version, isinstance(self.logger, CSVLogger)),
                    (trainer.checkpoint_callback.dirpath, len(trainer.callbacks), trainer.validating),
                    "loss_step" in trainer.callback_metrics,
                )
            )
            assert self.logger.experiment.log_dir == self.logger.log_dir
            self.own_schedule.step()
            self.logger.log_metrics({"by_hand": 1.0})
            self.logger.experiment.log_metrics({"by_hand": 1.0})
            trainer.save_checkpoint(tmp_path / "own" / f"{len(views)}.ckpt")

    class Listener(lightning.Callback):
        def on_validation_start(self, *args):
            heard.append(None)

    saver, logger = ModelCheckpoint("saved", monitor="step", mode="max"), CSVLogger("logs")
    module = train(Reading, HybridOptimization(), saver, Listener(), logger=logger, max_steps=180)
    assert (len(views) > 18, len(set(views))) == (True, 1)
    with open(logger.experiment.metrics_file_path) as file:
        by_hand = sum(bool(row["by_hand"]) for row in csv.DictReader(file))
    assert len(heard) == by_hand / 2 == len(list((tmp_path / "own").iterdir())) == module.own_schedule.last_epoch == 18


@pytest.mark.usefixtures("unscored_trials")
@pytest.mark.slow
def test_reduce_on_plateau_does_not_count_validations_of_weights_that_are_held_still():
    class Patient(Validated):
        def configure_optimizers(self):
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
                optimizer := super().configure_optimizers(), patience=400
            )
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}

        def on_train_epoch_start(self):
            (config,) = self.trainer.lr_scheduler_configs
            counts.append((float(self.trainer.callback_metrics.get("val_loss", 0)), config.scheduler.num_bad_epochs))

    counts = []
    train(Patient, HybridOptimization(subspace="uniform", coarse_dim=40), data=batches(FEW), max_steps=200)
    held = [(before[1], after[1]) for before, after in pairwise(counts) if before[0] == after[0]]
    assert held
    assert all(after <= before for before, after in held)


def test_a_resumed_fit_does_not_say_that_checked_steps_were_not():
    def make():
        return Validated(saddle().network)

    options = {"data": loader(256), "max_steps": -1, "check_val_every_n_epoch": 3}
    train(make, HybridOptimization(), max_epochs=9, **options).trainer.save_checkpoint("last.ckpt")
    train(make, callback := HybridOptimization("fast"), max_epochs=9, ckpt_path="last.ckpt", **options)
    train(make, again := HybridOptimization("monitor"), max_epochs=10, ckpt_path="last.ckpt", **options)
    assert "switch_to_sigmasvd" in kinds(callback)
    assert "unchecked" not in kinds(callback) + kinds(again)
