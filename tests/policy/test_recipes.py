"""Fast mode reads the user's rates, and keeps within the memory."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, SequentialLR

from hybrid_opt import Hybrid
from hybrid_opt.runtime import offload
from hybrid_opt.runtime.annealing import Annealing
from tests.loops import Task, assert_same_run, mlp
from tests.oracles import vector

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


def two_groups(slow, fast):
    return torch.optim.Adam([{"params": [nn.Parameter(torch.ones(1))], "lr": rate} for rate in (slow, fast)])


def test_a_floor_does_not_speed_up_a_slow_group():
    scheduler = CosineAnnealingLR(optimizer := two_groups(1e-6, 1e-3), 10, eta_min=1e-6)
    annealing = Annealing.of(optimizer.param_groups, [(scheduler, 10)])
    for _ in range(10):
        optimizer.step()
        scheduler.step()
    assert annealing.rates(optimizer.param_groups, 0, 100) == pytest.approx([1e-6, 1e-3])


def test_the_peak_of_a_schedule_with_a_base_of_one_is_foreseen():
    optimizer = two_groups(0.5, 1.0)
    parts = [LambdaLR(optimizer, lambda k: 1e-6 * (k + 1)), LambdaLR(optimizer, lambda k: 2e-3 / (k + 1))]
    scheduler = SequentialLR(optimizer, parts, [2000])
    assert Annealing.of(optimizer.param_groups, [(scheduler, 10**6)]).peaks == pytest.approx([1e-3, 2e-3])
    assert (scheduler.last_epoch, optimizer.param_groups[1]["lr"]) == (0, 1e-6)


def test_rates_under_two_update_rules_set_no_ratio():
    class TwoRules(torch.optim.Adam):
        def step(self, closure=None):
            return super().step(closure)

    def winner(kind, flag):
        def make(params):
            return kind([{"params": params[:2], "lr": 0.02, flag: True}, {"params": params[2:], flag: False}], 3e-4)

        return Task(make_optimizer=make).run(10, "fast").hybrid.winner

    assert "groups" not in winner(TwoRules, "use_muon")
    fast, slow = (group["lr"] for group in winner(torch.optim.Adam, "is_first")["groups"])
    assert fast / slow == pytest.approx(0.02 / 3e-4, rel=0.05)


def test_harm_in_a_warm_up_lowers_the_rate_in_force():
    trained = Task(lr=1e-2).run(200).model
    task = Task(network=lambda: trained, lr=0.9)
    task.after_step = LambdaLR(task.optimizer, lambda step: 0.001 if step < 20 else 0.25).step
    cut = task.run(4000, "fast", stop=150, budget=0).events("change_rate")[0]
    assert cut.details["lr"] == pytest.approx(0.9 * 0.25 / 3, rel=0.05)


@pytest.mark.parametrize(("budget", "leads"), [(0, True), (1e-6, False)])
def test_no_trials_still_means_rotated_steps_and_too_small_a_budget_is_named(budget, leads, capsys):
    hybrid = Task().run(10**7, "fast", stop=5, budget=budget).hybrid
    assert bool(hybrid.summary()["rotated_steps"]) == leads
    assert ("would cost more than the budget" in capsys.readouterr().out) != leads


def test_a_shadow_steps_a_sparse_table_as_the_real_run_does(monkeypatch):
    class Table(Task):
        def network(self):
            return nn.ModuleList([mlp(20, 2), nn.Embedding(1, 2, sparse=True)])

        def loss(self, model, batch):
            rest = super().loss(model[0], batch)
            return (model[1](torch.zeros(1).long()) - 5).abs().mean() + rest - rest.detach()

    task = Table(make_optimizer=lambda params: torch.optim.SGD(params, 0.1)).run(100, "fast", stop=70, patience=99)
    real, shadow = task.hybrid.trials[0].arms
    assert (shadow.method, shadow.score) == ("rotated", pytest.approx(real.score, rel=1e-3))


def test_torch_cond_is_replayed():
    class Branching(Task):
        def loss(self, model, batch):
            branch = lambda x: torch.cond(x.mean() > 0, lambda y: y.tanh(), lambda y: y.sin(), (model(x),))  # noqa: E731
            return super().loss(branch, batch)

    assert Branching().run(4, "fast").hybrid.summary()["rotated_steps"] == 2


class TestMemory:
    @pytest.mark.slow
    def test_copies_in_a_file_give_the_same_run(self, monkeypatch):
        def run():
            return Task(held_out=Task.test, data=Task.data[:5]).run(120, "fast", compare=True)

        usual = run()
        monkeypatch.setattr(offload, "_LEAST_FILE", 1)
        assert_same_run(run(), usual)
        parts = [torch.arange(6).view(2, 3).T, torch.ones(3, dtype=torch.bfloat16), torch.tensor(2.0), torch.ones(0)]
        torch.testing.assert_close(copies := offload.offloaded(parts), parts)
        assert (bool(offload._MAPPED), copies[0].data_ptr() != parts[0].data_ptr()) == (True, True)

    @pytest.mark.parametrize(("copies", "words", "led"), [(6, "no more trials", 58), (3, "steps aside", 0)])
    def test_what_would_not_fit_is_left_out(self, copies, words, led, monkeypatch):
        task = Task()
        size = sum(param.nbytes for param in task.model.parameters())
        monkeypatch.setattr("hybrid_opt.runtime.runtime.spare_bytes", lambda device: copies * size)
        with pytest.warns(RuntimeWarning, match=f"{words}.*room for {copies} more copies"):
            task.run(60, "fast", patience=99)
        assert (task.hybrid.trials, task.hybrid.summary()["rotated_steps"]) == ([], led)

    def test_no_room_for_a_trials_first_copy_ends_only_the_trials(self, monkeypatch):
        def crowded(value):
            raise torch.OutOfMemoryError("out of memory")

        monkeypatch.setattr("hybrid_opt.policy.controller.copy", SimpleNamespace(deepcopy=crowded))
        with pytest.warns(RuntimeWarning, match="no more trials, because one ran out of memory"):
            assert Task().run(100, "fast", patience=99).hybrid.summary()["rotated_steps"] == 98

    def test_running_out_in_a_trial_ends_only_the_trials(self):
        class Crowded(Task):
            def loss(self, model, batch):
                calls.append(self.step)
                if self.step == 30 and calls.count(30) == 1:
                    raise torch.OutOfMemoryError("out of memory")
                return super().loss(model, batch)

        calls = []
        with pytest.warns(RuntimeWarning, match="no more trials, because one ran out of memory"):
            hybrid = Crowded().run(100, "fast", patience=99).hybrid
        assert (hybrid.trials, hybrid.summary()["rotated_steps"]) == ([], 98)


def test_an_overflow_under_a_fused_optimizer_moves_nothing_and_spoils_nothing():
    task, scaler = Task(make_optimizer=lambda params: torch.optim.Adam(params, fused=True)), torch.amp.GradScaler("cpu")
    hybrid = Hybrid(task.model, task.optimizer, task.loss, "fast")
    for step, batch in enumerate(task.data[:8]):
        before = vector(task.model.parameters())
        scaler.scale(hybrid.loss(batch) * (math.inf if step == 5 else 1)).backward()
        scaler.step(task.optimizer)
        scaler.update()
        task.optimizer.zero_grad()
        assert (0 < vector(task.model.parameters()).dist(before) < math.inf) == (step != 5)
    assert hybrid.summary()["adam_steps"] == 2
