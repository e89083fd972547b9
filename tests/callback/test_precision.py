"""Gauss-Newton and secant steps, trials in a healthy run, and the budget, through real Trainers."""

import pytest
import torch
from torch.nn import functional

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.networks import perceptron
from hybrid_opt.tasks.splits import Rows
from tests import zoo
from tests.training import (
    Physics,
    Recorder,
    Regressor,
    StopAfterNewtonSteps,
    StopAt,
    assert_same_weights,
    collocation,
    fit,
    kinds,
    loader,
    pair,
    stalling_physics,
    without_squares,
)


class Classifier(Regressor):
    def loss(self, batch):
        return functional.cross_entropy(self.network(batch[0]), batch[1].argmax(1))


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr("hybrid_opt.policy.budget.LEAST_BUDGET", 700)
    return 700


def loss_of(module):
    return float(module.equation.loss().detach())


def long_fit(make, data, callback, steps):
    """The first steps of a fit that is planned to be far longer."""
    torch.manual_seed(0)
    module = make()
    fit(module, data, *filter(None, [callback]), StopAt(steps), max_steps=100_000)
    return module


@pytest.mark.slow
def test_an_inverse_problem_is_solved_to_many_digits(small_budget):
    adam, hybrid, callback = pair(Physics, collocation(), 1000, adam_steps=1000 + small_budget, budget=0.5)
    assert callback.summary()["extra_work"] <= small_budget
    assert callback.summary()["residual_steps"] > 0
    assert loss_of(hybrid) < 1e-3 * loss_of(adam)
    assert hybrid.error() < 1e-3


@pytest.mark.slow
def test_at_a_saddle_a_loss_without_squares_gets_krylov_steps():
    module, callback = stalling_physics(without_squares), HybridOptimization()
    fit(module, collocation(), callback, max_steps=100)
    assert (callback.events[0].details["diagnosis"], callback.trials[0].winner.method) == ("saddle", "krylov")
    assert loss_of(module) < 1e-6


@pytest.mark.usefixtures("no_saddles")
def test_elsewhere_it_gets_secant_steps():
    module, callback = stalling_physics(without_squares), HybridOptimization()
    fit(module, collocation(), callback, max_steps=100)
    assert callback.summary()["secant_steps"] > callback.summary()["residual_steps"] == 0
    assert loss_of(module) < 1e-6


@pytest.mark.slow
def test_a_trial_switches_a_run_that_still_improves():
    callback, data = HybridOptimization(patience=45), collocation(fresh=True, steps=400)
    hybrid, adam = long_fit(Physics, data, callback, 300), long_fit(Physics, data, None, 1500)
    switch = callback.events[0]
    assert (switch.kind, switch.details["diagnosis"]) == ("switch_to_sigmasvd", "slow")
    assert switch.details["scout_loss"] < switch.details["loss"] / 2
    assert 300 + callback.summary()["extra_work"] < 1500
    assert loss_of(hybrid) < 0.03 * loss_of(adam)


def test_a_shadow_that_loses_leaves_no_trace_and_keeps_to_its_share():
    def make():
        return Regressor(perceptron([6, 16, 2], "tanh"), lr=1e-2)

    x, y = zoo.regression(8192)
    data, callback = Rows(x, y + 0.3 * torch.randn_like(y)).loader(128), HybridOptimization()
    assert_same_weights(long_fit(make, data, callback, 400), long_fit(make, data, None, 400))
    assert [(trial.arms[1].method, trial.winner.method) for trial in callback.trials[:1]] == [("residual", "optimizer")]
    assert 20 < callback.summary()["extra_work"] <= 0.03 * 5000


def test_a_failure_in_replays_that_nobody_asked_for_gets_one_warning_and_changes_nothing():
    class Unrepeatable(Regressor):
        def on_train_batch_start(self, batch, batch_idx):
            self.batch = batch

        def loss(self, batch):
            if batch is not self.batch:
                raise KeyError("this is not the batch that the hook saw")
            return super().loss(batch)

    def make():
        return Unrepeatable(perceptron([6, 32, 2], "relu"), lr=3e-3)

    callback = HybridOptimization()
    with pytest.warns(RuntimeWarning, match="not the batch.*pass loss_fn") as caught:
        assert_same_weights(long_fit(make, loader(2048), callback, 200), long_fit(make, loader(2048), None, 200))
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert callback.events == []
    assert not callback.state_dict()["schedule"]["while_healthy"]


def test_the_budget_ends_an_intervention_and_says_that_it_still_paid(caplog, small_budget):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    callback = HybridOptimization()
    fit(stalling_physics(), collocation(), callback, max_epochs=4)
    ending = next(event for event in callback.events if event.kind == "switch_to_adam")
    assert (ending.details["budget"], ending.details["still_paid"]) == (small_budget, True)
    assert small_budget / 2 < callback.summary()["extra_work"] <= small_budget
    assert "budget" in caplog.text


@pytest.mark.parametrize(
    ("budget", "limits"), [(None, {"max_steps": 220}), (20, {"max_steps": 220}), (2.0, {"max_time": "00:01:00:00"})]
)
@pytest.mark.slow
def test_a_larger_budget_or_a_fit_bounded_by_time_goes_further(budget, limits, small_budget):
    callback = HybridOptimization(budget=budget)
    fit(stalling_physics(), collocation(), callback, StopAfterNewtonSteps(36), **limits)
    assert callback.summary()["extra_work"] > 1.1 * small_budget


@pytest.mark.parametrize("budget", [-1, "2", True, float("nan")])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="budget must be"):
        HybridOptimization(budget=budget)


def test_the_trainer_gets_control_back_after_a_bounded_number_of_passes():
    calls, callback = [], HybridOptimization()
    module = stalling_physics(lambda loss: calls.append(module.global_step) or loss)
    fit(module, collocation(), callback, StopAfterNewtonSteps(12), max_steps=100)
    assert callback.summary()["sigmasvd_steps"] == 12
    assert max(map(calls.count, set(calls))) < 100


@pytest.mark.parametrize("mode", ["auto", "always"])
@pytest.mark.slow
def test_the_residual_subspace_can_be_asked_for(mode):
    callback, logger, module = HybridOptimization(mode, "residual"), Recorder(), stalling_physics()
    fit(module, collocation(), callback, max_steps=30 if mode == "always" else 90, logger=logger)
    assert callback.summary()["residual_steps"] == callback.summary()["sigmasvd_steps"] > 0
    assert any("hybrid_steps/residual" in row for _, row in logger.rows)
    assert loss_of(module) < 1e-6


def test_the_residual_subspace_refuses_a_loss_without_squares_at_once():
    module, callback = Classifier(), HybridOptimization(subspace="residual")
    with pytest.raises(ValueError, match="square"):
        fit(module, loader(), callback, max_steps=50)
    assert (module.global_step, kinds(callback)) == (0, [])


def test_no_trial_draws_from_the_modules_own_iterator():
    class Drawing(Regressor):
        def on_train_start(self):
            self.extra = iter(loader(32 * 400))

        def loss(self, batch):
            return super().loss(batch) + super().loss(next(self.extra))

    def make():
        return Drawing(perceptron([6, 32, 2], "relu"), lr=3e-3)

    assert_same_weights(*(long_fit(make, loader(2048), callback, 200) for callback in (HybridOptimization(), None)))
