from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

from hybrid_opt import HybridOptimization, RotatedAdam
from tests.training import QUIET, Student, assert_same_weights, fit, lessons


def student(make=lambda module: RotatedAdam(module.parameters(), total_steps=120)):
    torch.manual_seed(0)
    return Student(optimizer=make)


def test_it_beats_adam_in_a_trainer_and_resumes_exactly():
    saver, data = ModelCheckpoint("saved", "{epoch}", save_top_k=-1), lessons(60)
    fit(whole := student(), data, saver, max_epochs=2, enable_checkpointing=True)
    fit(resumed := student(), data, max_epochs=2, ckpt_path="saved/epoch=0.ckpt")
    fit(adam := student(None), data, max_epochs=2)
    assert_same_weights(resumed, whole)
    assert whole.test_loss() < 0.7 * adam.test_loss()


@pytest.mark.parametrize("mode", ["auto", "fast"])
@pytest.mark.slow
def test_the_callback_takes_it_for_the_users_optimizer(mode):
    fit(alone := student(), lessons(120), max_epochs=1)
    fit(watched := student(), lessons(120), HybridOptimization(mode), max_epochs=1)
    assert watched.test_loss() < 1.3 * alone.test_loss()


class Plain(Student):
    def __init__(self):
        super().__init__()


@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter", "ignore:.*will be overridden")
def test_it_is_named_in_a_lightning_cli_config():
    Path("config.yaml").write_text(
        "optimizer: {class_path: hybrid_opt.RotatedAdam, init_args: {lr: null, rank: auto, total_steps: 60}}"
    )
    options = {"trainer_defaults": QUIET | {"max_epochs": 1}, "save_config_callback": None, "run": False}
    cli = LightningCLI(Plain, args=["--config", "config.yaml", "--seed_everything", "0"], **options)
    start = cli.model.test_loss()
    cli.trainer.fit(cli.model, lessons(60))
    assert isinstance(cli.trainer.optimizers[0], RotatedAdam)
    assert cli.model.test_loss() < 0.8 * start
