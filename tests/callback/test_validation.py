"""The guard on the validation metric, and the weights that checkpoints hold."""

import lightning.pytorch as lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader
from torchmetrics import R2Score

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.networks import perceptron
from tests import zoo
from tests.oracles import vector
from tests.training import QUIET, Recorder, Regressor, assert_same_weights, final_loss, kinds, loader, saddle

pytestmark = [pytest.mark.filterwarnings("error:HybridOptimization"), pytest.mark.usefixtures("unscored_trials")]

X, CLEAN = zoo.regression(640)
NOISY = CLEAN + 0.7 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(2))
FEW, HELD_OUT = (X[:40], NOISY[:40]), (X[40:], NOISY[40:])


class Validated(Regressor):
    """With far more parameters than FEW has rows."""

    def __init__(self, network=None):
        super().__init__(network or perceptron([6, 24, 2], "tanh"), lr=3e-3)
        self.validations = 0

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), batch_size=len(batch[0]))

    def on_validation_epoch_end(self):
        self.validations += 1

    def held_out(self):
        return float(self.loss(HELD_OUT).detach())


class Scored(Validated):
    """Its metric should rise, and only exists at the end of a validation."""

    def __init__(self):
        super().__init__()
        self.r2 = R2Score()

    def validation_step(self, batch, batch_idx):
        self.r2.update(self.network(batch[0]), batch[1])

    def on_validation_epoch_end(self):
        self.log("quality", self.r2.compute())
        self.r2.reset()


def batches(*parts):
    return DataLoader(list(parts), batch_size=None)


def train(make, *callbacks, data=None, held_out=None, ckpt_path=None, **options):
    torch.manual_seed(0)
    module, saves = make(), any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    options = QUIET | {"max_steps": 260, "check_val_every_n_epoch": 1, "enable_checkpointing": saves} | options
    trainer = lightning.Trainer(callbacks=list(callbacks), **options)
    trainer.fit(module, data or batches(*[FEW] * 10), held_out or batches(HELD_OUT), ckpt_path=ckpt_path)
    return module


def loaded(path):
    module = Validated()
    module.load_state_dict(torch.load(path)["state_dict"])
    return module


def overfits(callback):
    return [event for event in callback.events if event.details.get("diagnosis") == "overfitting"]


@pytest.fixture(scope="module")
def adam():
    return train(Validated).held_out()


@pytest.mark.parametrize("every", [1, 20, 1000], ids=["often", "once", "never"])
def test_overfitting_is_undone_however_rarely_the_trainer_validates(adam, every, caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    callback = HybridOptimization()
    module = train(Validated, callback, check_val_every_n_epoch=every)
    assert module.held_out() < 1.1 * adam
    (rollback,) = overfits(callback)
    assert rollback.details["metric_after"] > rollback.details["metric_before"]
    assert kinds(callback)[-1] == "back_off"
    assert "overfitting" in caplog.text


def test_extra_validations_leave_no_trace_and_none_shows_the_harm(adam):
    class Listener(lightning.Callback):
        calls = 0

        def on_validation_end(self, *args):
            self.calls += 1

    logger, listener = Recorder(), Listener()
    module = train(Validated, HybridOptimization(), listener, logger=logger, val_check_interval=2)
    curve = [row["val_loss"] for _, row in logger.rows if "val_loss" in row]
    assert len(curve) == listener.calls == module.validations == 130
    assert max(curve[40:]) < 1.1 * max(adam, curve[40])


def test_the_metric_and_its_direction_come_from_the_checkpoint(adam):
    callback = HybridOptimization()
    assert train(Scored, callback, ModelCheckpoint("saved", monitor="quality", mode="max")).held_out() < 1.1 * adam
    assert overfits(callback)[0].details["metric"] == "quality"


def test_a_metric_that_a_callback_logs_is_found(adam):
    class Scoring(lightning.Callback):
        def on_validation_epoch_end(self, trainer, module):
            module.log("test_error", module.held_out())

    class Silent(Validated):
        def validation_step(self, batch, batch_idx):
            pass

    assert train(Silent, HybridOptimization(guard="test_error"), Scoring()).held_out() < 1.1 * adam


def test_a_name_that_is_not_logged_is_an_error_that_lists_those_that_are():
    with pytest.raises(ValueError, match=r"guard='val_los'.*val_loss"):
        train(Validated, HybridOptimization(guard="val_los"))


class StopInIntervention(lightning.Callback):
    """As `max_time` does."""

    def __init__(self, callback, steps):
        self.callback, self.steps = callback, steps

    def on_train_batch_end(self, trainer, *args):
        trainer.should_stop |= self.callback.summary()["sigmasvd_steps"] >= self.steps or bool(overfits(self.callback))


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("ending", ["stopped", "early stopping"])
@pytest.mark.slow
def test_the_best_and_the_last_checkpoint_have_passed(adam, ending, weights_only):
    callback = HybridOptimization()
    stopper = StopInIntervention(callback, 1) if ending == "stopped" else EarlyStopping("val_loss", patience=60)
    best = ModelCheckpoint("best", monitor="val_loss", save_weights_only=weights_only)
    last = ModelCheckpoint("last", save_on_train_epoch_end=True, save_weights_only=weights_only)
    module = train(Validated, callback, stopper, best, last, data=batches(FEW), max_steps=600)
    assert module.global_step < 600
    assert callback.summary()["sigmasvd_steps"] > 0
    assert loaded(best.best_model_path).held_out() == pytest.approx(float(best.best_model_score))
    assert_same_weights(loaded(last.best_model_path), module)
    assert module.held_out() < 1.15 * adam


def test_a_checkpoint_in_an_intervention_holds_checked_weights_and_resumes_from_the_live_ones():
    class Spy(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *args):
            live[trainer.global_step] = vector(module.parameters())

    live, options = {}, {"data": loader(160), "max_steps": -1, "max_epochs": 6}
    saver = ModelCheckpoint("saved", "{step}", save_top_k=-1)
    with pytest.warns(UserWarning, match="validation_step"):
        unbroken = train(saddle, HybridOptimization(), Spy(), saver, **options)
    step = next(
        i
        for i in range(5, 30, 5)
        if torch.load(f"saved/step={i}.ckpt")["callbacks"]["HybridOptimization"]["guard"]["live"]
    )
    saved = vector(torch.load(f"saved/step={step}.ckpt")["state_dict"].values())
    assert not torch.equal(saved, live[step])
    assert any(torch.equal(saved, live[earlier]) for earlier in range(step - 4, step))
    with pytest.warns(UserWarning, match="validation_step"):
        assert_same_weights(
            train(saddle, HybridOptimization(), ckpt_path=f"saved/step={step}.ckpt", **options), unbroken
        )


def test_a_rescue_that_helps_validation_is_kept_and_resumes_exactly():
    def make():
        return Validated(saddle().network)

    callback, saver = HybridOptimization(), ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    options = {"data": loader(256), "max_steps": -1, "max_epochs": 6}
    module = train(make, callback, saver, **options)
    assert final_loss(module) < 0.6 * final_loss(make())
    assert "unchecked" not in kinds(callback)
    assert torch.load("saved/epoch=3.ckpt")["callbacks"]["HybridOptimization"]["validation"]["best"]
    assert_same_weights(train(make, HybridOptimization(), ckpt_path="saved/epoch=3.ckpt", **options), module)


def test_a_large_fall_without_validation_is_mentioned_once(caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    train(Validated, callback := HybridOptimization(), limit_val_batches=0)
    assert kinds(callback).count("unchecked") == caplog.text.count("not checked on other data") == 1


def test_steps_that_cannot_be_validated_are_not_taken():
    class Stream:
        def __iter__(self):
            return self

        def __next__(self):
            return HELD_OUT

    options = {"held_out": Stream(), "limit_val_batches": 1}
    with pytest.warns(RuntimeWarning, match="could not be validated.*iterator"):
        module = train(Validated, HybridOptimization(), **options)
    assert_same_weights(module, train(Validated, **options))
