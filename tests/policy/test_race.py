"""Fast mode on ordinary training: who leads, who challenges, and which weights it leaves."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

from hybrid_opt.causes.findings import Findings
from hybrid_opt.methods.method import Arm, Terms
from hybrid_opt.policy.events import ArmRecord, TrialRecord
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.steering import Steering
from hybrid_opt.reporting.trials import trial_rows
from hybrid_opt.reporting.verdict import short_summary
from tests.loops import Task, assert_same_run, mlp

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


class Annealed(Task):
    def after_step(self):
        self.optimizer.param_groups[0]["lr"] = self.lr * (1 - self.step / 200)


class Scales(Task):
    """It has no matrices to rotate."""

    def network(self):
        return nn.LayerNorm(20)

    def loss(self, model, batch):
        return functional.l1_loss(model(batch[0]), 1.1 * functional.layer_norm(batch[0], [20]) + 0.1)


@pytest.mark.slow
def test_one_run_beats_a_sweep_of_adam_whatever_the_users_rate():
    best = min(Annealed(lr=lr).run(200).score() for lr in (3e-3, 1e-2, 3e-2, 1e-1))
    found = [Task(lr=lr).run(200, "fast").score() for lr in (1e-4, 1e-2, 1.0)]
    assert max(found) < 0.8 * best
    assert max(found) < 1.3 * min(found)


def test_rotated_steps_lead_fresh_weights_and_are_challenged_at_other_rates_and_by_the_optimizer(capsys):
    task = Task().run(5000, "fast", stop=300)
    (lead,), trials = task.events("lead"), task.hybrid.trials
    assert (lead.step, task.hybrid.summary()["adam_steps"]) == (2, 2)
    assert trials[0].arms[1].rate == pytest.approx(3 * lead.details["rate"])
    assert {trial.arms[1].method for trial in trials} == {"rotated", "optimizer"}
    assert "Rotated steps led from the start" in capsys.readouterr().out


@pytest.mark.parametrize(("steps", "trials"), [(40, 0), (150, 1)])
def test_a_short_fit_pays_for_one_trial_at_most(steps, trials):
    assert len(Task().run(steps, "fast").hybrid.trials) == trials


def test_the_users_short_steps_do_not_take_the_lead_back_by_shedding_noise(monkeypatch):
    monkeypatch.setattr("hybrid_opt.methods.rotated.Rotated.other_rates", lambda *arguments: [])
    # Raw weights that jitter widely make the leader's noise plain on any processor.
    monkeypatch.setattr("hybrid_opt.policy.trial._AVERAGED", 0.0)
    monkeypatch.setattr("hybrid_opt.engine.first_leader.FIRST_ORDER_STEPS", 250)
    monkeypatch.setattr("hybrid_opt.methods.rotated.natural_rate", lambda *arguments: 0.03)
    trial = Task().run(5000, "fast", stop=330, patience=500).hybrid.trials[0]
    leader, own = trial.arms
    assert (own.method, own.score < 0.95 * leader.score, trial.winner) == ("optimizer", True, leader)


def test_once_the_classes_are_apart_the_rate_does_not_climb_until_the_run_blows_up():
    class Separable(Task):
        def loss(self, model, batch):
            return functional.cross_entropy(model(batch[0]), (batch[1][:, 0] > 0).long())

    task = Separable(data=Task.data[:2]).run(5000, "fast", stop=500, patience=500)
    assert task.rates[-1][1] < 10 * task.rates[0][1]


def test_a_natural_rate_that_is_too_low_is_raced_upward_within_the_races_share(monkeypatch):
    monkeypatch.setattr("hybrid_opt.methods.rotated.natural_rate", lambda *arguments: 1e-4)
    (_, first), *_, (_, last) = Task().run(2000, "fast", stop=250, patience=500).rates
    assert last == pytest.approx(9 * first)


def test_where_gradients_vanish_the_optimizer_leads_until_sigmasvd_takes_over():
    task = Task(network=lambda: mlp(20, *[16] * 10, 2, activation=nn.Sigmoid), lr=3e-3).run(400, "fast", stop=150)
    assert task.events("lead") == []
    assert task.events("switch_to_sigmasvd")


def test_a_faint_branch_beside_a_path_to_the_first_layer_does_not_hold_up_the_lead():
    class Branched(nn.Module):
        """As the queries and keys of a new transformer are."""

        def __init__(self):
            super().__init__()
            self.main, self.branch = mlp(20, 32, 2), nn.Linear(20, 2)

        def forward(self, x):
            return self.main(x) + 1e-5 * self.branch(x)

    assert [event.step for event in Task(network=Branched).run(30, "fast").events("lead")] == [2]


def test_a_step_pays_for_one_optimizer():
    assert not Task().run(60, "fast").optimizer.state


@pytest.mark.parametrize(("lr", "rates"), [(1e-4, (5, 300)), (3.0, (0, 0.5))])
def test_without_matrices_the_users_optimizer_finds_its_rate(lr, rates):
    task = Scales(lr=lr).run(200, "fast", patience=200)
    assert task.score() < 0.2 * Scales(lr=lr).run(200).score()
    method, rate = task.rates[-1]
    assert (method, rates[0] < rate < rates[1]) == ("optimizer", True)


def test_until_a_challenger_wins_a_recipe_with_its_own_decay_is_unchanged():
    class Solved(Scales, Annealed):
        def loss(self, model, batch):
            return 0 * model.weight.sum() + batch[0].mean() ** 2

    task = Solved().run(200, "fast", patience=500)
    assert_same_run(task, Solved().run(200))
    assert task.hybrid.trials


def test_trained_weights_start_from_the_users_rate():
    trained = Task(lr=1e-2).run(200).model
    first = Task(network=lambda: trained, lr=1e-4).run(100, "fast").hybrid.trials[0]
    assert [(arm.method, arm.rate) for arm in first.arms] == [("optimizer", 1), ("optimizer", 3)]


def test_a_stop_before_the_decay_gets_the_mean_of_the_weights():
    """At too high a rate, the live weights circle the solution."""
    task, live = Scales(lr=0.1).run(10**6, "fast", stop=170, patience=200), Scales()
    nn.utils.vector_to_parameters(task.path[-1], live.model.parameters())
    assert task.score() < 0.6 * live.score()


@pytest.mark.parametrize("damage", [100.0, math.nan])
def test_harm_is_undone_and_the_rate_falls(damage):
    class Damaged(Task):
        def after_step(self):
            self.model[-1].bias.data += damage if self.step == 270 else 0.0

    task = Damaged().run(400, "fast")
    (cut,) = task.events("change_rate")
    assert (task.events("rollback")[0].step, cut.details["rate"]) == (cut.step, pytest.approx(task.rates[-1][1] / 3))
    assert task.score() < Task().run(400).score()


def test_data_that_drifts_is_no_harm():
    class Harder(Task):
        def loss(self, model, batch):
            return super().loss(model, batch) * (1 + 9 * (self.step > 150))

    assert Harder().run(300, "fast").hybrid.summary()["rollbacks"] == 0


def test_a_loss_that_refuses_a_challengers_weights_only_loses_it_the_trial():
    class Strict(Scales):
        def loss(self, model, batch):
            if (model.weight - 1).abs().max() > 0.03 and self.step < 22:
                raise ValueError("out of range")
            return super().loss(model, batch)

    with pytest.warns(RuntimeWarning, match="out of range.*is lost"):
        task = Strict().run(400, "fast", patience=200)
    assert "out of range" in task.hybrid.events[0].reason
    assert task.hybrid.trials


@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_a_shadow_clips_as_the_users_own_code_does(clip, monkeypatch):
    """At the same rate, it must then go exactly where the real run goes."""

    class Clipping(Scales):
        def make_optimizer(self, params):
            return torch.optim.SGD(params, 0.1)

        def before_step(self):
            clip(self.model.parameters(), 1e-3)

    monkeypatch.setattr("hybrid_opt.methods.method.RATE_RATIO", 1.0)
    real, shadow = Clipping().run(100, "fast", patience=200).hybrid.trials[0].arms
    assert (shadow.rate, shadow.score) == (1, pytest.approx(real.score, rel=1e-4))


def test_the_closing_text_calls_a_tie_a_tie():
    journal, steering = Journal("fast"), Steering.fresh("fast")
    arms = [ArmRecord("optimizer", 1.0, 45, 55.8, 1e-3), ArmRecord("rotated", 3.0, 45, 60.8, 3e-3)]
    steering.choose(journal, Arm("rotated", Terms(1.0), rate=3.0), trial := TrialRecord(0, arms, arms[1]), tie=True)
    assert trial_rows([trial])[0][-1] == "none; rotated at lr=0.003 takes over on a tie"
    told = short_summary(SimpleNamespace(journal=journal, findings=Findings()))
    assert ("took over on a tie" in told, " won" in told) == (True, False)
