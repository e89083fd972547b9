"""Real Trainers on tiny tasks."""

from contextlib import contextmanager
from unittest import mock

import lightning.pytorch as lightning
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchmetrics import MeanSquaredError

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo
from tests.loops import lesson

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "deterministic": True,
}


class Regressor(lightning.LightningModule):
    # Logging takes a third of a tiny step's time, so only the tests that look at it turn it on.
    logs = False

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
        if self.logs:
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


class Parity(Regressor):
    """Of the first four of 30 bits. Adam stays at chance for over a thousand steps."""

    def __init__(self, optimizer=None, network=None):
        super().__init__(network or perceptron([30, 64, 1], "relu"), optimizer, lr=5e-4)

    def loss(self, batch):
        return functional.binary_cross_entropy_with_logits(self.network(batch[0]), batch[1])

    def test_loss(self):
        return float(self.loss(parities(1000, seed=1)).detach())


def parities(rows, seed=0):
    bits = torch.randint(2, (rows, 30), generator=torch.Generator().manual_seed(seed)).float()
    return 1 - 2 * bits, bits[:, :4].sum(1, keepdim=True) % 2


def parity_loader(steps=1000, batch_size=128):
    return Rows(*parities(steps * batch_size)).loader(batch_size)


def fit(module, data, *callbacks, ckpt_path=None, **options):
    trainer = lightning.Trainer(callbacks=list(callbacks), **QUIET | options)
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def final_loss(module, rows=128):
    dtype = next(module.parameters()).real.dtype
    return float(Regressor.loss(module, [part.to(dtype) for part in zoo.regression(rows)]).detach())


def kinds(callback):
    return [event.kind for event in callback.events]


@contextmanager
def early_trials():
    """Fast mode holds them from step 10 on, even in a short fit."""
    with (
        mock.patch("hybrid_opt.policy.budget._RIVAL_SHARE", 1.0),
        mock.patch("hybrid_opt.engine.first_leader.FIRST_ORDER_STEPS", 5),
    ):
        yield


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


class Physics(lightning.LightningModule):
    """`zoo.Diffusion` on the batch's points, with `outer` around its loss."""

    def __init__(self, outer=lambda loss: loss):
        super().__init__()
        self.equation, self.outer = zoo.Diffusion().double(), outer

    def training_step(self, batch, batch_idx):
        return self.outer(self.equation.loss(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)

    def error(self):
        return abs(float(self.equation.coefficient.detach()) - 2)


def fading(module):
    """A learning rate that has all but vanished by step 30."""
    optimizer = torch.optim.Adam(module.parameters(), 1e-2)
    return [optimizer], [{"scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9), "interval": "step"}]


def stalling_physics(outer=lambda loss: loss):
    module = Physics(outer)
    module.configure_optimizers = lambda: fading(module)
    return module


def without_squares(loss):
    """The same minimum, by a route that hides the residuals."""
    return torch.stack([loss, -loss]).max()


def collocation(fresh=False, steps=50, points=64):
    """An epoch of points for `Physics`: one grid, or new ones at each step."""
    generator, grid = torch.Generator().manual_seed(0), torch.linspace(0, 3, points, dtype=torch.float64)[:, None]
    drawn = 3 * torch.rand(steps, points, 1, generator=generator, dtype=torch.float64)
    return DataLoader(list(drawn) if fresh else [grid] * steps, batch_size=None)


def pair(make, data, steps, seed=0, adam_steps=None, enough=None, **arguments):
    """The same run with Adam alone and with the callback, which stops after `enough` Newton-type steps."""
    modules, callback = [], HybridOptimization(**arguments)
    stop = [StopAfterNewtonSteps(enough)] * bool(enough)
    for callbacks, count in (((), adam_steps or steps), ((callback, *stop), steps)):
        torch.manual_seed(seed)
        modules.append(make())
        fit(modules[-1], data, *callbacks, max_steps=count)
    return *modules, callback


class StopAt(lightning.Callback):
    """Ends a fit whose plan is longer, or unknown."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *args):
        trainer.should_stop = trainer.global_step >= self.step


class StopAfterNewtonSteps(lightning.Callback):
    """Ends a fit after this many Newton-type steps."""

    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_end(self, trainer, *args):
        (callback,) = (one for one in trainer.callbacks if isinstance(one, HybridOptimization))
        trainer.should_stop = callback.summary()["sigmasvd_steps"] >= self.steps


class Student(Regressor):
    """Learns a wide teacher's two outputs from noisy labels, on inputs that are correlated. Adam does not stall."""

    def __init__(self, network=None, optimizer=None, lr=1e-3):
        super().__init__(network or perceptron([20, 32, 32, 2], "relu"), optimizer, lr)

    def loss(self, batch):
        # Not a sum of squares, so that no Gauss-Newton trial takes the tests' time.
        return functional.smooth_l1_loss(self.network(batch[0]), batch[1], beta=0.1)

    def test_loss(self):
        dtype = next(self.parameters()).real.dtype
        return float(self.loss([part.to(dtype) for part in lesson(1000, seed=2)]).detach())


class Examined(Student):
    def val_dataloader(self):
        return Rows(*lesson(256, seed=3)).loader(256)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch))


def lessons(steps=100, batch_size=64):
    return Rows(*lesson(steps * batch_size)).loader(batch_size)
