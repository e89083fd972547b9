"""Whatever is saved holds checked weights, and other callbacks may change the plan or the weights."""

import signal
import warnings
from itertools import pairwise

import lightning.pytorch as lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelCheckpoint, ModelPruning
from torch import nn

from hybrid_opt import HybridOptimization
from tests.callback.test_validation import Validated, loaded, train
from tests.oracles import vector
from tests.training import Recorder, Regressor, Student, deep_sigmoid, fit, kinds, lessons, loader, saddle

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


@pytest.mark.parametrize("first", [True, False], ids=["before the callback", "after it"])
@pytest.mark.usefixtures("unscored_trials")
def test_an_exception_in_an_intervention_leaves_and_saves_the_last_checked_weights(first):
    class Crash(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *args):
            history.append(vector(module.parameters()))
            if callback.summary()["sigmasvd_steps"] == 2:
                raise KeyError

    history, callback, module = [], HybridOptimization(), Validated()
    order = [Crash(), callback][:: 1 if first else -1]
    with pytest.raises(KeyError):
        train(lambda: module, *order, ModelCheckpoint("saved", "crash", save_on_exception=True, every_n_epochs=999))
    saved = loaded("saved/crash.ckpt")
    assert torch.equal(vector(saved.parameters()), vector(module.parameters()))
    assert any(torch.equal(vector(saved.parameters()), earlier) for earlier in history[:-1])
    assert not torch.equal(vector(saved.parameters()), history[-1])
    assert train(Validated, HybridOptimization(), ckpt_path="saved/crash.ckpt").global_step == 260


@pytest.mark.parametrize("moment", ["replay", "step"])
def test_a_signals_handler_waits_for_the_real_weights_and_rates(moment):
    def save(*args):
        module.trainer.save_checkpoint("signal.ckpt")
        stored = torch.load("signal.ckpt")
        steps = stored["callbacks"]["HybridOptimization"]["journal"]["step"], stored["global_step"]
        seen.append(
            (stored["optimizer_states"][0]["param_groups"][0]["lr"], steps[0] == steps[1], "log" in vars(module))
        )

    class Signalling(torch.optim.Adam):
        def step(self, closure):
            loss = super().step(closure)
            signal.raise_signal(signal.SIGUSR1) if moment == "step" else None
            return loss

    class Signalled(Regressor):
        def loss(self, batch):
            if moment == "replay" and "log" in vars(self) and len(seen) < 3:
                signal.raise_signal(signal.SIGUSR1)
            return super().loss(batch)

    seen, module = [], Signalled(nn.Linear(6, 2), lambda module: Signalling(module.parameters(), 0.01))
    earlier = signal.signal(signal.SIGUSR1, save)
    try:
        fit(module, loader(), HybridOptimization("always", "krylov", 2), max_steps=3)
        assert signal.getsignal(signal.SIGUSR1) is save
    finally:
        signal.signal(signal.SIGUSR1, earlier)
    assert (len(seen) >= 3, {(rate, replaying) for rate, _, replaying in seen}) == (True, {(0.01, False)})


def test_nan_that_the_loss_does_not_show_is_never_kept_as_good():
    class Spoiling(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *args):
            if callback.summary()["sigmasvd_steps"] == 3 and "rollback" not in kinds(callback):
                module.unused.data.fill_(torch.nan)

    (module := saddle()).unused, callback = nn.Parameter(torch.ones(2)), HybridOptimization(subspace="factored")
    module.on_train_batch_end = lambda *args: held.append(callback.state_dict()["guard"]["good"])
    held = []
    with warnings.catch_warnings(action="ignore"):
        fit(module, loader(512), callback, Spoiling(), max_steps=70)
    assert callback.summary()["sigmasvd_steps"] >= 3
    assert not any(part.isnan().any() for good in filter(None, held) for part in good["params"])
    assert module.unused.isfinite().all()


@pytest.mark.usefixtures("unscored_trials")
def test_a_buffer_that_a_layer_writes_goes_back_with_the_weights_and_the_modules_own_does_not():
    class Tracking(nn.Linear):
        def forward(self, x):
            if self.training:
                self.twin.copy_(self.weight.detach())
            return super().forward(x)

    class Counting(Validated):
        def __init__(self):
            super().__init__(nn.Sequential(Tracking(6, 24), nn.Tanh(), nn.Linear(24, 2)))
            self.network[0].register_buffer("twin", self.network[0].weight.detach().clone())
            self.register_buffer("count", torch.zeros(()))

        def training_step(self, batch, batch_idx):
            self.count += 1
            return self.loss(batch)

        def on_validation_start(self):
            if "log" not in vars(self) and "print" not in vars(self):
                shown.append((self.network[0].weight.detach().clone(), self.network[0].twin.clone()))

    shown, callback = [], HybridOptimization(subspace="uniform", coarse_dim=40)
    module = train(Counting, callback, val_check_interval=1, max_steps=200)
    held = [(before, after) for before, after in pairwise(shown) if torch.equal(before[0], after[0])]
    assert held
    assert all(torch.equal(before[1], after[1]) for before, after in held)
    assert ("rollback" in kinds(callback), module.count) == (True, 200)


@pytest.mark.parametrize("first", [True, False], ids=["before the callback", "after it"])
@pytest.mark.parametrize("moment", ["epoch", "validation"])
@pytest.mark.slow
def test_a_lottery_rewind_stands_in_the_module_and_in_the_checkpoint(first, moment):
    def make():
        start.append(vector((module := Validated(deep_sigmoid().network)).parameters()))
        return module

    start, callback = [], HybridOptimization()
    options = {"use_lottery_ticket_hypothesis": True, "prune_on_train_epoch_end": moment == "epoch"}
    pruning = ModelPruning(
        "l1_unstructured", amount=lambda epoch: 0.1 * (epoch == 2), make_pruning_permanent=False, **options
    )
    order, saver = [pruning, callback][:: 1 if first else -1], ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    module = train(make, *order, saver, data=loader(4096, 128), max_steps=98)
    assert kinds(callback).index("switch_to_sigmasvd") < len(kinds(callback)) - 1
    saved = torch.load("saved/epoch=2.ckpt")["state_dict"]
    for weight in (saved["network.0.weight_orig"], module.network[0].weight_orig.detach()):
        torch.testing.assert_close(weight.flatten(), start[0][: weight.numel()], atol=0.02, rtol=0)


@pytest.mark.parametrize("first", [True, False], ids=["before the callback", "after it"])
def test_a_finder_in_mid_fit_sees_the_users_optimizer_and_the_race_goes_on(first):
    class Finder(LearningRateFinder):
        def on_fit_start(self, *args):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2 and not steps:
                steps.append(callback.summary()["rotated_steps"])
                with trainer.optimizers[0].register_step_post_hook(
                    lambda one, *args: rates.append(one.param_groups[0]["lr"])
                ):
                    self.lr_find(trainer, module)

    steps, rates, callback = [], [], HybridOptimization("fast")
    order = [Finder(1e-7, 1e-6, 4, update_attr=False), callback][:: 1 if first else -1]
    trainer = fit(Student(lr=1e-4), lessons(30), *order, max_epochs=4)
    assert max(rates) <= 1.1e-6
    assert callback.summary()["rotated_steps"] > steps[0] + 25 > 25
    assert callback.summary()["rotated_steps"] + callback.summary()["adam_steps"] == trainer.global_step


@pytest.mark.parametrize("least", [{"min_epochs": 5}, {"min_steps": 100}])
def test_a_stop_that_waits_for_a_lower_limit_is_the_end_that_fast_mode_decays_to(least):
    class Asking(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    options = least | {"logger": (logger := Recorder()), "log_every_n_steps": 10, "max_epochs": 100}
    trainer = fit(Student(lr=1e-5), lessons(20), HybridOptimization("fast"), Asking(), **options)
    rates = {step: row["hybrid/learning_rate"] for step, row in logger.rows if "hybrid/learning_rate" in row}
    assert (trainer.global_step, rates[89] / rates[99]) == (100, pytest.approx(11, rel=0.1))
