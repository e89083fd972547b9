"""Arguments, refusals and the Trainer's other uses."""

import pickle
import subprocess
import sys

import lightning.pytorch as lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner import Tuner

from hybrid_opt import HybridOptimization
from tests import zoo
from tests.training import QUIET, Recorder, Regressor, assert_same_weights, final_loss, fit, loader, saddle

pytestmark = [pytest.mark.filterwarnings("error:HybridOptimization"), pytest.mark.usefixtures("logging_modules")]


def test_importing_the_package_loads_nothing_and_the_optimizer_needs_no_lightning():
    script = """
import sys, hybrid_opt
assert "torch" not in sys.modules
hybrid_opt.RotatedAdam
assert not any("lightning" in name for name in sys.modules)
hybrid_opt.SigmaSVD, hybrid_opt.reduced_hessian
import hybrid_opt.policy.switches
assert not {"lightning", "pytorch_lightning", "wandb", "scipy", "plotly"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "on"},
        {"subspace": "random"},
        {"coarse_dim": -1},
        {"coarse_dim": 10**7},
        {"rank": 1.5},
        {"loss_fn": "mse"},
        {"seed": "0"},
        {"patience": 0},
        {"record": 3},
        {"guard": True},
    ],
)
def test_bad_arguments_fail_in_the_constructor(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        HybridOptimization(**options)


class SharedParameters(Regressor):
    automatic_optimization = False

    def configure_optimizers(self):
        return [torch.optim.Adam(self.parameters()), torch.optim.SGD(self.network[2].parameters())]


class TakesIterator(Regressor):
    def training_step(self, dataloader_iter):
        raise AssertionError("refused before the first step")


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (SharedParameters, {}, "one optimizer with several parameter groups"),
        (TakesIterator, {}, r"training_step\(batch, batch_idx\)"),
        (lambda: Regressor(optimizer=lambda m: torch.optim.LBFGS(m.parameters())), {}, "such as Adam"),
        (lambda: Regressor(optimizer=lambda m: torch.optim.Adam(m.parameters(), maximize=True)), {}, "Negate"),
        (Regressor, {"guard": "val_loss"}, "needs a fit that validates"),
        (lambda: Regressor(torch.nn.Linear(1000, 1000)), {"subspace": "full"}, "GB of memory"),
    ],
)
@pytest.mark.filterwarnings("ignore:Found `dataloader_iter`", "ignore:You are using the `dataloader_iter`")
def test_refusals_come_before_the_first_step_and_name_the_fix(make, options, message):
    module = make()
    with pytest.raises(ValueError, match=message):
        fit(module, loader(), HybridOptimization(**options), max_steps=1)
    assert module.calls == 0


@pytest.mark.parametrize("name", ["FSDPStrategy", "DeepSpeedStrategy", "XLAStrategy", "ModelParallelStrategy"])
def test_a_mode_that_promises_steps_refuses_a_strategy_that_cannot_give_them_and_names_one_that_can(name):
    trainer = lightning.Trainer(strategy=DDPStrategy(), **QUIET)
    # They cannot be constructed without their hardware or packages.
    trainer.strategy.__class__ = type("Mine", (getattr(lightning.strategies, name),), {})
    HybridOptimization().setup(trainer, Regressor(), "fit")
    for mode in ["always"] if name == "ModelParallelStrategy" else ["always", "fast"]:
        with pytest.raises(ValueError, match="strategy='ddp'"):
            HybridOptimization(mode).setup(trainer, Regressor(), "fit")


@pytest.mark.parametrize("subspace", zoo.SUBSPACES)
def test_every_subspace_trains(subspace):
    module = Regressor(lr=1e-5)
    start = final_loss(module)
    fit(module, loader(), HybridOptimization("always", subspace, coarse_dim=12, rank=6), max_steps=10)
    assert final_loss(module) < 0.8 * start


@pytest.mark.parametrize("mode", ["auto", "always"])
def test_lazy_layers_get_their_shape_from_the_first_real_step(mode):
    callback = HybridOptimization(mode)
    fit(Regressor(torch.nn.LazyLinear(2)), loader(), callback, max_steps=4)
    assert callback.summary()["sigmasvd_steps"] == (3 if mode == "always" else 0)


def test_loss_fn_replaces_the_replay():
    calls = []

    class Writing(Regressor):
        def training_step(self, batch, batch_idx):
            calls.append(batch_idx)
            return self.loss(batch)

    module = Writing(lr=1e-5)
    start = final_loss(module)
    fit(module, loader(), HybridOptimization("always", loss_fn=lambda m, batch: m.loss(batch)), max_epochs=2)
    assert calls == [0, 1, 2, 3] * 2
    assert final_loss(module) < 0.8 * start


def test_the_loader_is_drawn_from_only_by_the_trainer():
    def counted(*callbacks):
        drawn = []
        fit(saddle(), (drawn.append(1) or batch for batch in loader(4096)), *callbacks, max_steps=60)
        return len(drawn)

    callback = HybridOptimization()
    assert counted(callback) == counted()
    assert callback.summary()["sigmasvd_steps"] > 0


def test_the_other_lightning_package():
    class Legacy(pytorch_lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = saddle().network

        def training_step(self, batch, batch_idx):
            return Regressor.loss(self, batch)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    def trained(*callbacks):
        module = Legacy()
        pytorch_lightning.Trainer(callbacks=list(callbacks), max_steps=50, **QUIET).fit(module, loader(512))
        return module

    plain = trained()
    assert_same_weights(trained(HybridOptimization("monitor")), plain)
    assert final_loss(trained(HybridOptimization())) < 0.5 * final_loss(plain)


@pytest.mark.parametrize("mode", ["monitor", "always"])
def test_fast_dev_run_and_a_second_fit(mode):
    def twice(*callbacks):
        torch.manual_seed(0)
        module = Regressor()
        fit(module, loader(), *callbacks, fast_dev_run=True)
        trainer = fit(module, loader(), *callbacks, max_epochs=1)
        trainer.fit_loop.max_epochs = 2
        trainer.fit(module, loader())
        assert not trainer.optimizers[0]._optimizer_step_post_hooks
        return module

    callback = HybridOptimization(mode)
    module, plain = twice(callback), twice()
    assert callback.summary()["sigmasvd_steps" if mode == "always" else "adam_steps"] == 8
    assert pickle.loads(pickle.dumps(callback)).summary() == callback.summary()
    if mode == "monitor":
        assert_same_weights(module, plain)
    else:
        assert final_loss(module) < 0.8 * final_loss(plain)


@pytest.mark.parametrize("by_callback", [False, True])
@pytest.mark.parametrize("mode", ["monitor", "always"])
def test_the_learning_rate_finder_sees_only_adam(mode, by_callback):
    def tuned(*callbacks):
        torch.manual_seed(0)
        finder = [LearningRateFinder(num_training_steps=30)] if by_callback else []
        module, trainer = Regressor(), lightning.Trainer(callbacks=[*callbacks, *finder], max_steps=6, **QUIET)
        if not by_callback:
            Tuner(trainer).lr_find(module, loader(), num_training=30)
        trainer.fit(module, loader())
        return module

    callback = HybridOptimization(mode)
    module, plain = tuned(callback), tuned()
    assert module.lr == plain.lr
    assert callback.summary()["sigmasvd_steps" if mode == "always" else "adam_steps"] == 6
    if mode == "monitor":
        assert_same_weights(module, plain)


def test_every_logger_gets_the_scalars():
    loggers = [Recorder(), lightning.loggers.CSVLogger("logs")]
    fit(saddle(), loader(512), HybridOptimization(), max_steps=40, logger=loggers)
    names = {name for _, row in loggers[0].rows for name in row if name.startswith("hybrid")}
    own = ("loss", "grad_norm", "phase", "switches", "rollbacks", "adam_scale", "step_size", "step_norm")
    curvature = ("eigenvalue_min", "eigenvalue_max", "negative_share", "decrement")
    expected = {f"hybrid/{name}" for name in own} | {f"hybrid_curvature/{name}" for name in curvature}
    trials = {f"hybrid_trials/{name}" for name in ("count", "incumbent_score", "challenger_score")}
    assert names == expected | trials | {"hybrid_steps/factored"}
    with open("logs/lightning_logs/version_0/metrics.csv") as file:
        assert names <= set(file.readline().strip().split(","))
    steps = [step for step, _ in loggers[0].rows]
    assert steps == sorted(steps)


def test_the_progress_bar_shows_the_phase_and_a_summary_follows(capsys, caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    bar = lightning.callbacks.TQDMProgressBar()
    fit(saddle(), loader(512), HybridOptimization(), bar, max_steps=40, enable_progress_bar=True)
    assert "phase=SigmaSVD" in capsys.readouterr().out
    assert "at a saddle" in caplog.text
