"""Steps that only memorize: their trial, the best weights, and the control."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.policy.validator import Metric
from tests import zoo
from tests.loops import Task, assert_same_run, mlp, split

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")

X, CLEAN = zoo.regression(640)
NOISY = CLEAN + 0.7 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(2))


class Few(Task):
    """With far more parameters than rows."""

    lr, data, held_out, test = 3e-3, ((X[:40], NOISY[:40]),), (X[40:], NOISY[40:]), (X[40:], NOISY[40:])

    def network(self):
        return mlp(6, 24, 2, activation=nn.Tanh)

    def loss(self, model, batch):
        return functional.mse_loss(model(batch[0]), batch[1])


@pytest.fixture(scope="module")
def adam():
    return Few().run(260)


@pytest.mark.parametrize("mode", ["auto", "fast"])
def test_without_the_guard_the_steps_overfit(adam, mode):
    assert Few().run(260, mode, guard=None).score() > 1.25 * adam.score()


def test_a_challenger_that_only_memorizes_faster_loses_its_trial(adam):
    task = Few().run(260, "auto")
    real, shadow = (trial := task.hybrid.trials[0]).arms
    assert (shadow.score < real.score / 2, trial.winner) == (True, real)
    assert "only memorize faster" in task.events("back_off")[0].reason
    assert_same_run(task, adam)


@pytest.mark.usefixtures("unscored_trials")
@pytest.mark.parametrize("every", [None, 10])
@pytest.mark.parametrize("constant", [0, 1000, -1000])
@pytest.mark.slow
def test_after_overfitting_the_run_is_the_one_that_the_user_would_have_had(adam, every, constant):
    task = Few()
    task.validate = lambda model: task.score() + constant
    (rollback,) = task.run(260, "auto", validate_every=every).events("rollback")
    assert rollback.details["metric_after"] > rollback.details["metric_before"]
    assert task.hybrid.summary()["sigmasvd_steps"] > 0
    assert_same_run(task, adam)


@pytest.mark.parametrize("every", [None, 10])
def test_a_race_ends_no_worse_than_the_users_own_run(adam, every):
    assert Few().run(260, "fast", validate_every=every).score() < 1.05 * adam.score()


def test_a_leader_past_its_best_stays_the_winner_while_the_control_is_far_behind():
    task = Few(lr=1e-5, data=((X[:80], CLEAN[:80] + 0.15 * (NOISY - CLEAN)[:80]),), held_out=(X[80:], CLEAN[80:]))
    task.run(300, "fast")
    assert task.events("rollback")
    assert task.hybrid.winner["optimizer"] == "RotatedAdam"


def test_the_control_makes_up_the_steps_that_the_leader_took(adam):
    """On one batch, its steps are exactly the user's."""
    task = Few().run(260, "fast")
    (outrun,) = (event for event in task.events("rollback") if event.details["diagnosis"] == "outrun")
    assert task.hybrid.summary()["rotated_steps"] > 20
    assert torch.equal(task.path[outrun.step], adam.path[outrun.step])


def test_the_control_follows_the_users_schedule_at_its_own_pace():
    class Halving(Few):
        def after_step(self):
            self.optimizer.param_groups[0]["lr"] = self.lr / 2 ** (self.step // 20)

    task, alone = Halving(lr=2e-2).run(260, "fast"), Halving(lr=2e-2).run(260)
    (outrun,) = (event for event in task.events("rollback") if event.details["diagnosis"] == "outrun")
    torch.testing.assert_close(task.path[outrun.step], alone.path[outrun.step])


def test_the_control_takes_over_from_steps_that_help_less_than_the_optimizer_would_have(monkeypatch):
    """These steps lead from the start, and then stand still."""
    monkeypatch.setattr(Rotated, "update", lambda *arguments: None)
    monkeypatch.setattr("hybrid_opt.policy.validation_guard.ValidationGuard._gap", lambda *arguments: 1.0)
    task = Task(held_out=Task.test).run(150, "fast", patience=500)
    assert "outrun" in [event.details.get("diagnosis") for event in task.events("rollback")]
    assert task.score() < 1.1 * Task().run(150).score()


def test_the_best_weights_come_back_with_their_layers_buffers():
    class Normalized(Few):
        def network(self):
            nn.utils.parametrizations.spectral_norm((network := super().network())[0])
            return network

        def validate(self, model):
            values.append(value := Few.validate(self, model.eval()))
            model.train()
            return value

    values = []
    task = Normalized().run(400, "fast")
    task.model.eval()
    assert task.score() < 1.02 * min(values)


def test_a_recommender_that_memorizes_ranks_about_as_well_as_under_adam():
    generator = torch.Generator().manual_seed(0)
    tastes = torch.randn(200, 4, generator=generator) @ torch.randn(4, 120, generator=generator)
    liked = torch.multinomial(tastes.softmax(1), 24, generator=generator)
    known, valid, unseen = liked[:, torch.randperm(24, generator=generator)].split([14, 5, 5], 1)
    order = torch.randperm(known.numel(), generator=generator)

    class Ranking(Task):
        lr, data, held_out, test = 3e-3, split((order // 14, known.flatten()[order]), 200), (valid,), (unseen,)

        def network(self):
            return nn.ParameterList([0.01 * torch.randn(rows, 48) for rows in (200, 120)])

        def loss(self, model, batch):
            (users, items), (user, item) = model, batch
            return functional.softplus(
                (users[user] * (items[torch.randint(120, item.shape)] - items[item])).sum(1)
            ).mean()

        def score(self, batch=None):
            """Less the recall at 10."""
            top = (self.model[0] @ self.model[1].T).detach().scatter(1, known, -torch.inf).topk(10).indices
            return -float((top[:, :, None] == (batch or self.test)[0][:, None]).any(1).float().mean())

    alone = Ranking().run(280).score()
    assert Ranking().run(280, "fast").score() < 0.95 * alone < Ranking().run(280, "fast", guard=None).score()


@pytest.mark.parametrize(
    ("sign", "before", "after", "ratio"),
    [(1, 4.0, 2.0, 2.0), (1, -1.0, -2.0, torch.e), (-1, -0.5, -0.75, 3.0), (-1, -10.0, -20.0, 2.0)],
)
def test_a_metrics_gain_is_of_its_ratio_its_odds_or_its_difference(sign, before, after, ratio):
    assert Metric("any", sign).gain(before, after) == pytest.approx(float(torch.tensor(ratio).log()))
