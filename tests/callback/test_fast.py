"""Fast mode under a Trainer: its plan, its clock, its checkpoints and its stops."""

import math

import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    ModelCheckpoint,
    StochasticWeightAveraging,
    Timer,
)
from torch import nn, optim
from torch.nn import functional

from hybrid_opt import HybridOptimization
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.verdict import verdict
from tests.callback.test_validation import Validated, loaded, train
from tests.oracles import vector
from tests.training import (
    Examined,
    Parity,
    Physics,
    Recorder,
    StopAfterNewtonSteps,
    StopAt,
    Student,
    assert_same_weights,
    collocation,
    deep_sigmoid,
    final_loss,
    fit,
    lessons,
    loader,
    parity_loader,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


def taught(*callbacks, steps=200, make=Student, seed=0, **options):
    torch.manual_seed(seed)
    module = make()
    fit(module, lessons(), *callbacks, max_steps=steps, **options)
    return module


class Trace(StopAt):
    """The weights after each step."""

    def __init__(self, step=math.inf):
        super().__init__(step)
        self.weights = []

    def on_train_batch_end(self, trainer, module, *args):
        super().on_train_batch_end(trainer, module, *args)
        self.weights.append(vector(module.parameters()))

    @property
    def lengths(self):
        return torch.stack(self.weights).diff(dim=0).norm(dim=1)


def test_the_record_tells_who_led_and_loggers_get_the_rate(tmp_path):
    callback, logger = HybridOptimization("fast", record=tmp_path), Recorder()
    taught(callback, logger=logger, log_every_n_steps=10)
    (run,), rate = read_runs(tmp_path), callback.events[0].details["rate"]
    assert " ".join(verdict(run)).startswith(f"Rotated steps led from the start, at lr={rate * 1e-3:.2g}.")
    rates = {step: row["hybrid/learning_rate"] for step, row in logger.rows if "hybrid/learning_rate" in row}
    assert (rates[149], rates[199]) == (pytest.approx(rate * 51e-3 / 150), pytest.approx(rate * 1e-3 / 150))


def test_a_known_length_ends_annealed_and_the_users_schedule_is_left_to_run():
    fading = lambda module: ([one := optim.Adam(module.parameters())], [optim.lr_scheduler.ExponentialLR(one, 1e-3)])  # noqa: E731
    module = taught(HybridOptimization("fast"), trace := Trace(), make=lambda: Student(optimizer=fading))
    assert trace.lengths[-1] < 0.03 * trace.lengths[90:100].mean()
    assert trace.lengths[110:120].mean() > 0.3 * trace.lengths[90:100].mean()
    assert module.trainer.optimizers[0].param_groups[0]["lr"] < 1e-5


class Ticking(Timer):
    """A limit of 200 s, on a clock that each step moves by one."""

    def __init__(self):
        super().__init__({"seconds": 200}, verbose=False)
        self.ticks = 0

    def time_elapsed(self, stage="train"):
        return self.ticks

    def on_before_zero_grad(self, *args):
        self.ticks += 1


@pytest.mark.parametrize("steps", [-1, pytest.param(5000, marks=pytest.mark.slow)])
def test_under_max_time_the_decay_follows_the_clock(steps):
    module = taught(HybridOptimization("fast"), trace := Trace(), Ticking(), steps=steps, max_epochs=-1)
    assert module.global_step == 200
    assert trace.lengths[-1] < 0.1 * trace.lengths[90:100].mean()
    assert trace.lengths[110:120].mean() > 0.3 * trace.lengths[90:100].mean()


@pytest.mark.parametrize(
    ("other", "steps"),
    [
        (lambda: GradientAccumulationScheduler({1: 4}), 18),
        (lambda: StochasticWeightAveraging(1e-3, 2, device=None), 36),
    ],
    ids=["scheduled accumulation", "SWA's epoch for BatchNorm"],
)
def test_the_plan_counts_the_steps_that_are_really_taken(other, steps):
    module = Student(nn.Sequential(nn.Linear(20, 8), nn.BatchNorm1d(8), nn.Linear(8, 2)))
    fit(module, lessons(12), callback := HybridOptimization("fast"), other(), max_epochs=3)
    assert callback.winner["settings"]["total_steps"] == steps


def test_compare_reports_what_the_recipe_reaches_alone():
    fast, alone = (
        taught(callback := HybridOptimization("fast", compare=True), steps=60, make=Examined),
        taught(steps=60),
    )
    (found,) = (event.details for event in callback.events if event.kind == "compare")
    expected = [float(module.loss(next(iter(fast.val_dataloader()))).detach()) for module in (fast.cpu(), alone.cpu())]
    assert [found["leader"], found["recipe"]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_steps_that_min_steps_adds_after_the_time_is_up_still_move():
    (timer := Ticking()).ticks = 150
    taught(HybridOptimization("fast"), trace := Trace(), timer, steps=-1, max_epochs=-1, min_steps=100)
    assert trace.lengths[80:90].mean() > 0.3 * trace.lengths[50:60].mean()


def test_a_clock_that_has_not_started_does_not_lower_the_first_rate():
    rates = []
    for limits in ({"steps": -1, "max_epochs": -1}, {"steps": -1, "max_epochs": -1, "max_time": {"days": 10}}):
        taught(callback := HybridOptimization("fast"), StopAt(10), make=lambda: Student(lr=1e-4), **limits)
        rates.append(callback.events[0].details["rate"])
    assert rates[1] == pytest.approx(rates[0])


@pytest.mark.slow
def test_a_limit_that_is_far_off_changes_nothing():
    timed = taught(HybridOptimization("fast"), steps=80, max_time={"days": 10})
    assert_same_weights(timed, taught(HybridOptimization("fast"), steps=80))


class Scales(Student):
    """It has no matrices to rotate."""

    def __init__(self, lr):
        super().__init__(nn.LayerNorm(20), lr=lr)

    def loss(self, batch):
        return functional.l1_loss(self.network(batch[0]), 1.1 * functional.layer_norm(batch[0], [20]) + 0.1)


def test_with_an_unknown_length_stops_and_checkpoints_get_the_mean_of_the_weights(monkeypatch):
    """At too high a rate, the live weights circle the solution."""
    monkeypatch.setattr("hybrid_opt.methods.optimizer.UserOptimizer.other_rates", lambda *arguments: [])
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=150, save_top_k=-1)
    callbacks = trace, _, _ = Trace(170), HybridOptimization("fast", patience=200), saver
    module = taught(*callbacks, make=lambda: Scales(0.1), steps=-1, max_epochs=-1, enable_checkpointing=True)
    saved, live = Scales(0), Scales(0)
    saved.load_state_dict(torch.load("saved/step=150.ckpt")["state_dict"])
    for good, step in ((saved, 150), (module, 170)):
        nn.utils.vector_to_parameters(trace.weights[step - 1], live.parameters())
        assert good.test_loss() < 0.6 * live.test_loss()


def test_validating_and_saving_do_not_change_the_run():
    def run(*others, **options):
        return taught(HybridOptimization("fast", guard=None), *others, make=Examined, steps=100, **options)

    saver = ModelCheckpoint("saved", every_n_train_steps=13)
    assert_same_weights(run(saver, val_check_interval=7, enable_checkpointing=True), run(limit_val_batches=0))


class TestOverfitting:
    @pytest.mark.parametrize("every", [1, 1000])
    @pytest.mark.slow
    def test_the_fit_ends_no_worse_than_the_users_own(self, every):
        callback, options = HybridOptimization("fast"), {"check_val_every_n_epoch": every}
        unguarded = train(Validated, HybridOptimization("fast", guard=None), **options).held_out()
        assert train(Validated, callback, **options).held_out() < min(
            1.05 * train(Validated).held_out(), unguarded / 1.3
        )

    @pytest.mark.parametrize("interval", [1.0, 5])
    @pytest.mark.slow
    def test_early_stopping_ends_on_the_best_weights(self, interval):
        saver, stopper = ModelCheckpoint("saved", monitor="val_loss"), EarlyStopping("val_loss", patience=4)
        module = train(
            Validated,
            HybridOptimization("fast"),
            saver,
            stopper,
            max_steps=-1,
            max_epochs=500,
            val_check_interval=interval,
        )
        assert module.trainer.current_epoch < 100
        assert loaded(saver.best_model_path).held_out() == pytest.approx(float(saver.best_model_score))
        assert module.held_out() < 1.05 * saver.best_model_score


class TestStalls:
    @pytest.mark.parametrize("fresh", [False, True])
    @pytest.mark.slow
    def test_newton_type_steps_join_on_a_physics_informed_network(self, fresh):
        callback, module = HybridOptimization("fast"), Physics()
        fit(module, collocation(fresh, 1000), callback, StopAfterNewtonSteps(20), max_steps=5000)
        assert callback.summary()["sigmasvd_steps"] >= 20
        assert module.error() < 1e-2

    @pytest.mark.slow
    def test_a_deep_sigmoid_network_is_rescued(self):
        fit(
            module := deep_sigmoid(),
            loader(4096, 128),
            HybridOptimization("fast"),
            StopAfterNewtonSteps(30),
            max_steps=300,
        )
        assert final_loss(module) < 0.3

    @pytest.mark.slow
    def test_a_plateau_is_left(self):
        fit(module := Parity(), parity_loader(), HybridOptimization("fast"), max_steps=400)
        assert module.test_loss() < 0.1
