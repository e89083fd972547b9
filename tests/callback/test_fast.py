"""Fast mode on ordinary training: what it chooses, and which weights it leaves."""

import math

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer
from torch import nn, optim
from torch.nn import functional

from hybrid_opt import HybridOptimization
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.verdict import verdict
from hybrid_opt.tasks.splits import Rows
from tests.callback.test_validation import FEW, HELD_OUT, Validated, batches, loaded, train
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
    parities,
    parity_loader,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


def taught(*callbacks, steps=200, make=Student, seed=0, **options):
    torch.manual_seed(seed)
    module = make()
    fit(module, lessons(), *callbacks, max_steps=steps, **options)
    return module


def wins(callback):
    return [(event.details["remedy"], event.details["rate"]) for event in callback.events if event.kind == "trial_won"]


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


def annealed(lr):
    def configure(module):
        optimizer = optim.Adam(module.parameters(), lr)
        schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 200)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    return lambda: Student(optimizer=configure)


def test_the_users_short_steps_do_not_take_the_lead_back_by_shedding_noise(monkeypatch):
    def challengers(race):
        return race._rotated() if race._steering.is_users_own else race._optimizer(1.0)

    monkeypatch.setattr(Race, "_challengers", challengers)
    # Raw weights at a high rate make the leader's noise plain on any processor.
    monkeypatch.setattr("hybrid_opt.optim.rates._NATURAL_RATE", 0.5)
    monkeypatch.setattr("hybrid_opt.policy.trial._AVERAGED", 0.0)
    taught(callback := HybridOptimization("fast"), StopAt(330), steps=5000)
    leader, own = (last := callback.trials[-1]).arms
    assert (own.method, last.winner.method) == ("optimizer", "rotated")
    assert own.score < 0.95 * leader.score


def test_one_run_beats_a_sweep_of_adam_whatever_the_users_rate():
    best = min(taught(make=annealed(lr)).test_loss() for lr in (3e-3, 1e-2, 3e-2, 1e-1))
    found = [taught(HybridOptimization("fast"), make=lambda lr=lr: Student(lr=lr)).test_loss() for lr in (1e-4, 1e-2)]
    assert max(found) < 0.8 * best
    assert max(found) < 1.3 * min(found)


def test_rotated_steps_take_over_from_a_well_tuned_adam_too():
    taught(callback := HybridOptimization("fast"), make=lambda: Student(lr=3e-2), steps=300)
    assert callback.summary()["rotated_steps"] > 150


def test_the_first_trial_begins_at_step_0_and_the_summary_tells_of_it(tmp_path):
    callback, logger = HybridOptimization("fast", record=tmp_path), Recorder()
    taught(callback, logger=logger, log_every_n_steps=10)
    first, (method, rate) = callback.trials[0], wins(callback)[-1]
    assert (first.step, first.arms[0].method, first.arms[0].rate, first.winner.method) == (0, "optimizer", 1, "rotated")
    (run,) = read_runs(tmp_path)
    story = " ".join(verdict(run))
    assert run.trials == callback.trials
    assert story.startswith(f"Rotated steps won, at {float(f'{rate:.2g}'):g} times your learning rate")
    assert f"{first.arms[1].score:.4g} against {first.arms[0].score:.4g} for Adam at your own rate" in story
    rates = {step: row["hybrid/learning_rate"] for step, row in logger.rows if "hybrid/learning_rate" in row}
    assert (method, rates[149], rates[199]) == ("rotated", pytest.approx(rate * 0.51e-3), pytest.approx(rate * 1e-5))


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


@pytest.mark.parametrize("steps", [-1, 5000])
def test_under_max_time_the_decay_follows_the_clock(steps):
    module = taught(HybridOptimization("fast"), trace := Trace(), Ticking(), steps=steps, max_epochs=-1)
    assert module.global_step == 200
    assert trace.lengths[-1] < 0.1 * trace.lengths[90:100].mean()
    assert trace.lengths[110:120].mean() > 0.3 * trace.lengths[90:100].mean()


def test_steps_that_min_steps_adds_after_the_time_is_up_still_move():
    (timer := Ticking()).ticks = 150
    taught(HybridOptimization("fast"), trace := Trace(), timer, steps=-1, max_epochs=-1, min_steps=100)
    assert trace.lengths[80:90].mean() > 0.3 * trace.lengths[50:60].mean()


def test_a_clock_that_has_not_started_does_not_lower_the_first_rate():
    rates = []
    for limits in ({"steps": 1000}, {"steps": -1, "max_epochs": -1, "max_time": {"days": 10}}):
        taught(callback := HybridOptimization("fast"), StopAt(110), make=lambda: Student(lr=1e-4), **limits)
        rates.append(callback.trials[0].arms[1].rate)
    assert rates[1] == pytest.approx(rates[0])


def test_steps_that_are_far_behind_get_their_second_look(monkeypatch):
    """Where one direction has most of the loss, as an image's mean has, rotated steps start far slower than Adam."""
    # Steps that hardly move are far behind on any processor.
    monkeypatch.setattr("hybrid_opt.methods.rotated.natural_rate", lambda *args: 1e-6)

    class Offset(Student):
        def loss(self, batch):
            return super().loss([batch[0], batch[1] + 10])

    taught(callback := HybridOptimization("fast"), StopAt(110), make=lambda: Offset(lr=1e-2), steps=1000)
    own, rotated = callback.trials[0].arms
    assert rotated.score > 4 * own.score
    assert own.work > 80


def test_a_limit_that_is_far_off_changes_nothing():
    timed = taught(HybridOptimization("fast"), steps=80, max_time={"days": 10})
    assert_same_weights(timed, taught(HybridOptimization("fast"), steps=80))


def test_on_a_plateau_the_metric_does_not_veto_a_search_that_is_a_little_behind(monkeypatch):
    class Examinee(Parity):
        def val_dataloader(self):
            return Rows(*parities(2000, seed=1)).loader(2000)

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch))

    # A challenger that hardly moves is a little behind on any processor.
    monkeypatch.setattr("hybrid_opt.methods.rotated.natural_rate", lambda *args: 1e-6)
    callback = HybridOptimization("fast")
    fit(Examinee(), parity_loader(40, 8), callback, StopAt(55), max_steps=2000)
    real, shadow = callback.trials[0].arms
    assert (shadow.score > real.score, callback.trials[0].winner) == (True, shadow)


def test_a_step_pays_for_one_optimizer():
    module = taught(HybridOptimization("fast"), make=lambda: Student(lr=1e-4), steps=60)
    assert not module.trainer.optimizers[0].state
    assert all(param.grad is not None for param in module.parameters())


class Scales(Student):
    """It has no matrices to rotate."""

    def __init__(self, lr):
        super().__init__(nn.LayerNorm(20), lr=lr)

    def loss(self, batch):
        return functional.l1_loss(self.network(batch[0]), 1.1 * functional.layer_norm(batch[0], [20]) + 0.1)


@pytest.mark.parametrize(("lr", "rates"), [(1e-4, (5, 100)), (3.0, (0, 0.5))])
def test_without_matrices_the_users_optimizer_finds_its_rate(lr, rates):
    callback, make = HybridOptimization("fast", patience=200), lambda: Scales(lr)
    assert taught(callback, make=make).test_loss() < 0.2 * taught(make=make).test_loss()
    method, rate = wins(callback)[-1]
    assert (method, rates[0] < rate < rates[1]) == ("optimizer", True)


def test_until_a_challenger_wins_a_recipe_with_its_own_decay_is_unchanged():
    def solved():
        module = annealed(1e-3)()
        module.loss = lambda batch: (
            sum(param.square().sum() for param in module.parameters()) * 0 + batch[0].mean() ** 2
        )
        return module

    callback = HybridOptimization("fast", patience=500)
    assert_same_weights(taught(callback, make=solved), taught(make=solved))
    assert callback.trials


def test_trained_weights_start_from_the_users_rate():
    module, callback = taught(make=lambda: Student(lr=1e-2)), HybridOptimization("fast")
    module.lr = 1e-4
    fit(module, lessons(), callback, max_steps=100)
    assert [(arm.method, arm.rate) for arm in callback.trials[0].arms] == [("optimizer", 1), ("optimizer", 3)]


def test_with_an_unknown_length_stops_and_checkpoints_get_the_mean_of_the_weights():
    """At too high a rate, the live weights circle the solution."""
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


@pytest.mark.parametrize("damage", [100.0, math.nan])
def test_harm_is_undone_and_the_rate_falls(damage):
    class Damage(StopAt):
        def on_train_batch_end(self, trainer, module, *args):
            if trainer.global_step == self.step:
                module.network[-1].bias.data += damage

    module = taught(callback := HybridOptimization("fast"), Damage(270), steps=400)
    rollback = next(event for event in callback.events if event.kind == "rollback")
    before = [e.details["rate"] for e in callback.events if e.kind == "trial_won" and e.step < rollback.step]
    assert rollback.details["rate"] == pytest.approx(before[-1] / 3)
    assert module.test_loss() < taught(steps=400).test_loss()


def test_data_that_drifts_is_no_harm():
    class Harder(Student):
        def loss(self, batch):
            return super().loss(batch) * (1 + 9 * (self.global_step > 150))

    taught(callback := HybridOptimization("fast"), make=Harder, steps=300)
    assert callback.summary()["rollbacks"] == 0


class TestOverfitting:
    @pytest.mark.parametrize("every", [1, 1000])
    def test_the_fit_ends_no_worse_than_the_users_own(self, every):
        callback, options = HybridOptimization("fast"), {"check_val_every_n_epoch": every}
        unguarded = train(Validated, HybridOptimization("fast", guard=None), **options).held_out()
        assert train(Validated, callback, **options).held_out() < min(
            1.05 * train(Validated).held_out(), unguarded / 1.3
        )

    def test_the_users_optimizer_makes_up_the_steps_that_the_leader_took_and_races_at_once(self):
        (optimizer,) = train(Validated, callback := HybridOptimization("fast")).trainer.optimizers
        *_, last = (event.step for event in callback.events if event.kind == "rollback" and event.step < 130)
        assert callback.summary()["rotated_steps"] > 30
        assert all(245 < state["step"] <= 260 for state in optimizer.state_dict()["state"].values())
        assert len(optimizer.state) == 4
        assert last in [trial.step for trial in callback.trials]

    def test_the_best_weights_come_back_with_their_buffers(self):
        def make():
            nn.utils.parametrizations.spectral_norm((module := Validated()).network[0])
            return module

        saver = ModelCheckpoint("saved", monitor="val_loss")
        assert train(make, HybridOptimization("fast"), saver).eval().held_out() < 1.05 * saver.best_model_score

    def test_a_challenger_that_only_memorizes_faster_loses_its_trial(self):
        noise = FEW[0], torch.randn(40, 2, generator=torch.Generator().manual_seed(0))
        callback = HybridOptimization("fast")
        train(Validated, callback, data=batches(noise), held_out=batches((HELD_OUT[0], 0 * HELD_OUT[1])), max_steps=70)
        real, shadow = callback.trials[0].arms
        assert (shadow.score < real.score, callback.trials[0].winner) == (True, real)
        assert "only memorize faster" in callback.events[0].reason

    def test_early_stopping_ends_on_the_best_weights(self):
        saver, stopper = ModelCheckpoint("saved", monitor="val_loss"), EarlyStopping("val_loss", patience=4)
        module = train(Validated, HybridOptimization("fast"), saver, stopper, max_steps=-1, max_epochs=500)
        assert module.trainer.current_epoch < 100
        assert loaded(saver.best_model_path).held_out() == pytest.approx(float(saver.best_model_score))
        assert module.held_out() < 1.05 * saver.best_model_score


class TestStalls:
    @pytest.mark.parametrize("fresh", [False, True])
    def test_newton_type_steps_join_on_a_physics_informed_network(self, fresh):
        callback, module = HybridOptimization("fast"), Physics()
        fit(module, collocation(fresh, 1000), callback, StopAfterNewtonSteps(20), max_steps=5000)
        assert callback.summary()["sigmasvd_steps"] >= 20
        assert module.error() < 1e-2

    def test_a_deep_sigmoid_network_is_rescued(self):
        fit(
            module := deep_sigmoid(),
            loader(4096, 128),
            HybridOptimization("fast"),
            StopAfterNewtonSteps(30),
            max_steps=300,
        )
        assert final_loss(module) < 0.3

    def test_a_plateau_is_left(self):
        fit(module := Parity(), parity_loader(), HybridOptimization("fast"), max_steps=400)
        assert module.test_loss() < 0.1
