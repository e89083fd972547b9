"""Real Trainers on tiny tasks."""

import lightning.pytorch as lightning
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchmetrics import MeanSquaredError

from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Regressor(lightning.LightningModule):
    def __init__(self, network=None, optimizer=None, lr=1e-3):
        super().__init__()
        self.network, self.make_optimizer, self.lr = network or zoo.mlp(), optimizer, lr
        self.metric, self.calls, self.seen = MeanSquaredError(), 0, []

    def loss(self, batch):
        return functional.mse_loss(self.network(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        self.calls += 1
        self.seen.append(batch_idx)
        self.metric.update(loss.detach()[None], torch.zeros(1))
        self.log("loss", loss, on_step=True, on_epoch=True, batch_size=1)
        return loss

    def configure_optimizers(self):
        return self.make_optimizer(self) if self.make_optimizer else torch.optim.Adam(self.parameters(), self.lr)


def loader(rows=128, batch_size=32):
    return Rows(*zoo.regression(rows)).loader(batch_size)


def full_batch(steps=50):
    return DataLoader([zoo.regression(32)] * steps, batch_size=None)


def deep_sigmoid(lr=3e-3):
    """Adam predicts the mean for thousands of steps."""
    return Regressor(perceptron([6, *[16] * 10, 2], "sigmoid"), lr=lr)


def saddle(depth=2):
    """Every gradient is exactly zero."""
    layers = [nn.Linear(6, 4, bias=False), *(nn.Linear(4, 4, bias=False) for _ in range(depth - 2))]
    network = nn.Sequential(*layers, nn.Tanh(), nn.Linear(4, 2, bias=False))
    for param in network.parameters():
        nn.init.zeros_(param)
    return Regressor(network, lr=1e-2)


def fit(module, data, *callbacks, ckpt_path=None, **options):
    trainer = lightning.Trainer(callbacks=list(callbacks), **QUIET | options)
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def final_loss(module, rows=128):
    dtype = next(module.parameters()).dtype
    return float(Regressor.loss(module, [part.to(dtype) for part in zoo.regression(rows)]).detach())


def kinds(callback):
    return [event.kind for event in callback.events]


def assert_same_weights(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


class Recorder(lightning.loggers.Logger):
    """A logger that keeps its rows."""

    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, dict(metrics)))

    def log_hyperparams(self, params):
        pass
