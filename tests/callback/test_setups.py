"""Each set-up is tried twice: monitoring must leave no trace, and SigmaSVD steps must work and keep the books right."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from torch import nn, optim
from torch.utils.data import DataLoader, IterableDataset

from hybrid_opt import HybridOptimization
from tests import zoo
from tests.training import (
    Recorder,
    Regressor,
    StopAfterNewtonSteps,
    assert_same_weights,
    final_loss,
    fit,
    kinds,
    loader,
    saddle,
)

pytestmark = [pytest.mark.filterwarnings("error:HybridOptimization"), pytest.mark.usefixtures("logging_modules")]


class Manual(Regressor):
    style = "manual_backward"

    def __init__(self, **options):
        super().__init__(**options)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        optimizer = self.optimizers()

        def closure():
            optimizer.zero_grad()
            loss = Regressor.training_step(self, batch, batch_idx)
            loss.backward() if self.style == "plain" else self.manual_backward(loss)
            return loss

        optimizer.step(closure=closure) if self.style == "closure" else (closure(), optimizer.step())
        self.lr_schedulers().step()


def variant(base=Regressor, **members):
    return type("Variant", (base,), members)


def changes_its_batch(self, batch):
    batch[0].mul_(2)
    return Regressor.loss(self, (batch.pop(0) / 2, batch.pop()))


def draws_everywhere(self, batch):
    return Regressor.loss(self, batch) * (1 + 0.01 * (random.random() + np.random.rand() + torch.rand(())))


class Teaching(Regressor):
    def __init__(self, **options):
        super().__init__(**options)
        self.teacher = nn.Linear(6, 5).requires_grad_(False)
        self.helpers = SimpleNamespace(rng=random.Random(0), counts=Counter(), history=[[]])

    def training_step(self, batch, batch_idx):
        self.teacher.weight.data.lerp_(self.network[0].weight.detach(), 0.1)
        self.helpers.counts["steps"] += 1
        self.helpers.history[0].append(0)
        factor = self.helpers.rng.random() + self.helpers.counts["steps"] + len(self.helpers.history[0])
        return super().training_step(batch, batch_idx) * (1 + factor / 100)


def unfreeze(self):
    self.network[0].requires_grad_(self.current_epoch > 0)


def compiled():
    network = zoo.mlp()
    network.compile(backend="aot_eager")
    return network


class SubclassedAdam(optim.Adam):
    def step(self, closure=None):
        return super().step(closure)


@dataclass
class Pair:
    x: torch.Tensor
    y: torch.Tensor


class Stream(IterableDataset):
    def __iter__(self):
        return iter(loader())


def as_batches(wrap):
    return lambda: DataLoader([wrap(*batch) for batch in loader()], batch_size=None, collate_fn=lambda batch: batch)


def fp16():
    return {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=128))}


def groups(module):
    first, *rest = module.parameters()
    return optim.AdamW([{"params": [first], "lr": 1e-4}, {"params": rest, "weight_decay": 0.1}], 1e-3)


@dataclass
class Setup:
    network: Callable = zoo.mlp
    optimizer: Callable = lambda module: optim.Adam(module.parameters(), 1e-3)
    module: type = Regressor
    data: Callable = loader
    trainer: Callable = dict
    callbacks: Callable = list
    # Steps in four epochs, and how many of them SigmaSVD must leave out.
    steps: int = 16
    skipped: int = 0
    schedule: Callable = field(default=lambda step: 0.99**step)

    def run(self, *callbacks, **options):
        lightning.seed_everything(0, verbose=False)
        module = self.module(network=self.network(), optimizer=self.configure)
        start, logger = final_loss(module.eval()), Recorder()
        options = {"max_epochs": 4, "logger": logger, "log_every_n_steps": 1} | self.trainer() | options
        return module, fit(module.train(), self.data(), *callbacks, *self.callbacks(), **options), logger, start

    def configure(self, module):
        optimizer = self.optimizer(module)
        return [optimizer], [{"scheduler": optim.lr_scheduler.LambdaLR(optimizer, self.schedule), "interval": "step"}]


SETUPS = {name: Setup(network) for name, network in zoo.MODELS.items()} | {
    "adamw": Setup(optimizer=lambda m: optim.AdamW(m.parameters(), weight_decay=0.5)),
    "fused": Setup(optimizer=lambda m: optim.Adam(m.parameters(), fused=True)),
    "sgd": Setup(optimizer=lambda m: optim.SGD(m.parameters(), 1e-3, momentum=0.9)),
    "optimizer subclass": Setup(optimizer=lambda m: SubclassedAdam(m.parameters())),
    "groups": Setup(optimizer=groups),
    "frozen": Setup(network=lambda: nn.Sequential(zoo.mlp()[0].requires_grad_(False), *zoo.mlp()[1:])),
    "unfrozen later": Setup(module=variant(on_train_epoch_start=unfreeze)),
    "warm-up from zero": Setup(schedule=lambda step: step / 16, skipped=1),
    "accumulation": Setup(trainer=lambda: {"accumulate_grad_batches": 3}, steps=8),
    "clip by norm": Setup(trainer=lambda: {"gradient_clip_val": 0.01}),
    "clip by value": Setup(trainer=lambda: {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"}),
    "64-bit": Setup(trainer=lambda: {"precision": "64-true"}),
    "bf16-mixed": Setup(trainer=lambda: {"precision": "bf16-mixed"}),
    "bf16-true": Setup(trainer=lambda: {"precision": "bf16-true"}),
    "fp16": Setup(trainer=fp16),
    "fp16 fused": Setup(trainer=fp16, optimizer=lambda m: optim.Adam(m.parameters(), fused=True)),
    "weight averaging": Setup(callbacks=lambda: [WeightAveraging()]),
    "synchronized batchnorm": Setup(lambda: zoo.mlp(nn.SyncBatchNorm(5))),
    "dropout": Setup(lambda: zoo.mlp(nn.Dropout(0.1))),
    "sparse embedding": Setup(lambda: zoo.embedded(sparse=True), lambda m: optim.SGD(m.parameters(), 1e-3)),
    "compiled": Setup(compiled),
    "manual": Setup(module=Manual),
    "manual with plain backward": Setup(module=variant(Manual, style="plain")),
    "manual with closure": Setup(module=variant(Manual, style="closure")),
    "returns a dict": Setup(module=variant(training_step=lambda s, b, i: {"loss": Regressor.training_step(s, b, i)})),
    "returns None": Setup(
        module=variant(training_step=lambda s, b, i: None if i == 2 else Regressor.training_step(s, b, i)), skipped=4
    ),
    "takes no index": Setup(module=variant(training_step=lambda s, b: Regressor.training_step(s, b, 0))),
    "dict batches": Setup(
        module=variant(loss=lambda s, b: Regressor.loss(s, (b["x"], b["y"]))),
        data=as_batches(lambda x, y: {"x": x, "y": y, "name": "text"}),
    ),
    "dataclass batches": Setup(module=variant(loss=lambda s, b: Regressor.loss(s, (b.x, b.y))), data=as_batches(Pair)),
    "iterable": Setup(data=lambda: DataLoader(Stream(), batch_size=None)),
    "last batch of one": Setup(data=lambda: loader(129), steps=20),
    "changes its batch": Setup(module=variant(loss=changes_its_batch)),
    "teacher and helpers": Setup(module=Teaching),
    "draws from every generator": Setup(module=variant(loss=draws_everywhere)),
}
each_setup = pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)


def traces(module, trainer, logger):
    own = [(step, {k: v for k, v in row.items() if not k.startswith("hybrid")}) for step, row in logger.rows]
    draws = random.random(), np.random.rand(), torch.rand(()).item()
    return [row for row in own if row[1]], module.calls, module.seen, module.metric.compute().item(), draws


@each_setup
def test_monitoring_leaves_no_trace(setup):
    plain, plain_trainer, logger, _ = setup.run()
    expected = traces(plain, plain_trainer, logger)
    callback = HybridOptimization(mode="monitor")
    watched, trainer, logger, _ = setup.run(callback)
    assert traces(watched, trainer, logger) == expected
    assert callback.summary()["probes"] >= 1
    assert_same_weights(watched, plain)
    states = [run.optimizers[0].state_dict()["state"] for run in (trainer, plain_trainer)]
    torch.testing.assert_close(*states, rtol=0, atol=0)


@each_setup
@pytest.mark.slow
def test_sigmasvd_steps_lower_the_loss_and_keep_the_books(setup):
    callback, stopper = HybridOptimization(mode="always"), EarlyStopping("loss_epoch", patience=9)
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=4, save_top_k=-1)
    module, trainer, _, start = setup.run(callback, saver, stopper, enable_checkpointing=True)
    assert final_loss(module.eval()) < 0.8 * start
    assert final_loss(module) < 0.85 * final_loss(setup.run()[0].eval())
    assert trainer.global_step == trainer.lr_scheduler_configs[0].scheduler.last_epoch == setup.steps
    assert (callback.summary()["adam_steps"], callback.summary()["sigmasvd_steps"]) == (
        setup.skipped,
        setup.steps - setup.skipped,
    )
    assert torch.load(saver.best_model_path, weights_only=True)["global_step"] == setup.steps
    assert stopper.best_score <= trainer.callback_metrics["loss_epoch"]


@pytest.mark.parametrize(
    "name", ["manual", "manual with plain backward", "accumulation", "fp16", "iterable", "compiled"]
)
@pytest.mark.slow
def test_auto_mode_finds_a_plateau_in_other_set_ups(name):
    def network():
        return nn.Sequential(*(part for _ in range(8) for part in (nn.Linear(6, 6), nn.Sigmoid())), nn.Linear(6, 2))

    options = vars(SETUPS[name]) | {"network": network, "optimizer": lambda m: optim.Adam(m.parameters(), 0.05)}
    callback = HybridOptimization()
    setup = Setup(**options | {"schedule": lambda step: 1.0})
    setup.run(callback, StopAfterNewtonSteps(3), max_epochs=-1, max_steps=150, logger=False)
    assert callback.summary()["sigmasvd_steps"] > 0


def test_a_group_with_learning_rate_zero_stays_put():
    def optimizer(module):
        return optim.Adam(
            [{"params": module.network[0].parameters(), "lr": 0}, {"params": module.network[1:].parameters()}]
        )

    module = Regressor(optimizer=optimizer)
    weight, start = module.network[0].weight.clone(), final_loss(module)
    fit(module, loader(), HybridOptimization("always"), max_steps=8)
    assert torch.equal(module.network[0].weight, weight)
    assert final_loss(module) < 0.8 * start


def test_an_fp16_overflow_drops_the_pending_step():
    module, callback = Regressor(), HybridOptimization("always")
    weight = module.network[0].weight.clone()
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**40))
    fit(module, loader(), callback, max_steps=3, plugins=plugin)
    assert torch.equal(module.network[0].weight, weight)
    assert callback.summary()["sigmasvd_steps"] == 0


@pytest.mark.parametrize("name", ["fp16", "fp16 fused"])
def test_gradient_norms_are_unscaled(name):
    def first_norm(setup):
        rows = setup.run(HybridOptimization(), max_epochs=1)[2].rows
        return next(row["hybrid/grad_norm"] for _, row in rows if "hybrid/grad_norm" in row)

    assert first_norm(SETUPS[name]) == pytest.approx(first_norm(Setup()), rel=0.01)


def test_averaged_weights_are_not_rolled_back():
    class Stop(lightning.Callback):
        def on_train_batch_end(self, trainer, *args):
            trainer.should_stop = callback.summary()["sigmasvd_steps"] == 10

    # The average includes the steps at the saddle, so it is worse than the last good weights.
    module, callback, averaging = saddle(), HybridOptimization(), WeightAveraging()
    fit(module, loader(2048), Stop(), averaging, callback, max_epochs=3)
    assert "confirm" in kinds(callback)
    assert_same_weights(module.network, averaging._average_model.module.network)
