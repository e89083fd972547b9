"""What a user takes from fast mode, and gives to it: the winner, candidates, and a comparison with their recipe."""

import io
import json
from functools import partial

import pytest
import torch
from pytorch_optimizer import SOAP, Prodigy
from torch import nn

from hybrid_opt import Hybrid, RotatedAdam
from tests.hosts.test_loop import train
from tests.loops import Task, assert_same_run, lesson, mlp, split
from tests.policy.test_closing_line import Grouped
from tests.policy.test_race import Scales

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


def test_the_winner_is_plain_json_and_runs_as_a_candidate_with_no_trial():
    assert Hybrid((task := Task()).model, task.optimizer, task.loss, "fast").winner is None
    winner = json.loads(json.dumps(Task().run(30, "fast").hybrid.winner))
    assert (winner["optimizer"], set(winner["settings"])) == ("RotatedAdam", {"lr", "total_steps"})
    hybrid = Task().run(100, "fast", candidates=[winner], budget=0).hybrid
    assert (hybrid.trials, hybrid.winner["settings"]) == ([], winner["settings"] | {"total_steps": 100})


def test_a_candidate_steps_as_it_does_alone_and_the_users_optimizer_takes_what_it_leaves():
    class Both(Task):
        def before_step(self):
            if self.step >= 2:
                decay = min((30 - self.step) / 22.5, 1)
                own.param_groups[0]["lr"] = 0.05 * min((self.step - 1) / 10, 1) * decay
                self.optimizer.param_groups[0]["lr"] = 0.01 * decay
                own.step()
                own.zero_grad()

    def make(groups):
        return torch.optim.SGD([p for p in groups[0]["params"] if p.ndim == 2], 0.05, momentum=0.9)

    # No dropout, no mean at the end and a falling loss, so that nothing but the steps is compared.
    options = {"make_optimizer": partial(torch.optim.SGD, lr=0.01), "data": Task.data[:1]}
    own = make([{"params": list((alone := Both(**options)).model.parameters())}])
    raced = Task(**options).run(30, "fast", candidates=[make], budget=0, stop=25)
    torch.testing.assert_close(raced.path[-1], alone.run(25).path[-1])


def test_muon_soap_and_prodigy_each_get_trials_at_three_rates():
    candidates = [torch.optim.Muon, partial(SOAP, lr=0.01), Prodigy]
    task = Task(network=lambda: mlp(20, 8, 2)).run(400, "fast", candidates=candidates, patience=400)
    arms = [arm for trial in task.hybrid.trials for arm in trial.arms]
    for name, lr in (("Muon", 1e-3), ("SOAP", 0.01), ("Prodigy", 1.0)):
        assert {round(arm.lr / lr, 2) for arm in arms if name in arm.method} >= {0.33, 1, 3}
    assert all(arm.score < 1 for arm in arms)


def test_a_better_candidate_wins_and_resumes_exactly():
    def made():
        task = Scales(lr=1e-6)
        options = {"total_steps": 400, "candidates": [partial(Prodigy, d0=1e-2)], "patience": 400}
        return task, Hybrid(task.model, task.optimizer, task.loss, "fast", **options)

    (task, hybrid), (resumed, again) = made(), made()
    train(task, hybrid, 0, 40)
    torch.save([part.state_dict() for part in (task.model, task.optimizer, hybrid)], file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()))
    for part, state in zip((resumed.model, resumed.optimizer, again), saved, strict=True):
        part.load_state_dict(state)
    train(task, hybrid, 40, 60)
    train(resumed, again, 40, 60)
    assert_same_run(resumed, task)
    assert hybrid.trials[0].winner.method == "candidate Prodigy"


def test_a_candidate_that_cannot_step_is_left_out():
    with pytest.warns(RuntimeWarning, match="candidate SparseAdam is left out.*dense gradients"):
        task = Task().run(30, "fast", candidates=[torch.optim.SparseAdam])
    assert task.hybrid.winner["optimizer"] == "RotatedAdam"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"candidates": RotatedAdam}, "must be a list"),
        ({"candidates": ["muon"]}, "function from parameter groups"),
        ({"candidates": [lambda: None]}, "raised TypeError"),
        ({"candidates": [lambda groups: None]}, "one new torch optimizer"),
        ({"candidates": [lambda groups: RotatedAdam(nn.Linear(2, 2).parameters())]}, "groups that it is given"),
        ({"candidates": [{"optimizer": "Unheard", "settings": {}}]}, "No optimizer named 'Unheard'"),
        ({"candidates": [RotatedAdam], "mode": "auto"}, 'only in mode="fast"'),
        ({"compare": True}, "needs a validation metric"),
        ({"compare": True, "mode": "monitor"}, "compare=True needs mode"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Task().run(3, **{"mode": "fast"} | arguments)


class TestCompare:
    def test_it_reports_the_recipes_true_value_and_the_leaders(self, capsys):
        task, plain = Task(held_out=Task.test).run(100, "fast", compare=True), Task().run(100)
        (found,) = (event.details for event in task.events("compare"))
        assert (found["leader"], found["recipe"]) == (pytest.approx(task.score()), pytest.approx(plain.score()))
        assert f"{found['recipe']:.4g} for your own recipe" in capsys.readouterr().out

    def test_the_fit_ends_on_the_recipe_where_that_is_better(self):
        options = {"candidates": [partial(torch.optim.SGD, lr=1e-6)], "budget": 0, "compare": True}
        task = Task(held_out=Task.test).run(60, "fast", **options)
        assert task.score() == pytest.approx(Task().run(60).score())
        assert (task.hybrid.winner["optimizer"], task.events("compare")[0].step) == ("Adam", 60)

    def test_without_it_no_win_over_the_recipe_is_claimed(self, capsys):
        Task().run(30, "fast")
        assert "To learn whether this beats your own recipe, pass compare=True." in capsys.readouterr().out


def test_a_rate_far_too_low_on_trained_weights_climbs_until_it_stops_gaining():
    trained, (inputs, targets) = Task(lr=1e-2).run(200).model, lesson(6400)
    other = {"data": split((inputs, targets.flip(1))), "network": lambda: trained}
    settings = Task(lr=1e-7, **other).run(400, "fast", stop=200).hybrid.winner["settings"]
    assert 3e-4 < settings["lr"] < 0.1


def test_a_candidate_with_groups_of_its_own_is_repeated_by_its_function(capsys):
    def make(groups):
        first, *rest = groups[0]["params"]
        return torch.optim.Adam([{"params": [first], "lr": 1e-5}, {"params": rest}], 0.02)

    winner = Task().run(10, "fast", candidates=[make], budget=0).hybrid.winner
    assert (winner["groups"], "as your candidate does" in capsys.readouterr().out) == (
        [{"lr": 1e-5}, {"lr": 0.02}],
        True,
    )
    with pytest.raises(ValueError, match="had 2 parameter groups"):
        Task().run(3, "fast", candidates=[winner])


def test_a_winner_comes_back_where_a_group_is_empty():
    def run(**options):
        def make(params):
            return torch.optim.AdamW([{"params": [], "weight_decay": 0.0}, {"params": params}], weight_decay=0.1)

        return Task(make_optimizer=make).run(10, "fast", **options).hybrid.winner

    winner = run()
    assert len(winner["groups"]) == 2
    assert run(candidates=[winner], budget=0)["settings"]["weight_decay"] == 0.1


def test_a_winner_comes_back_as_its_own_class_beside_a_namesake():
    namesake = type("NAdam", (torch.optim.RAdam,), {"__module__": __name__})
    winner = Task().run(5, "fast", candidates=[namesake], budget=0).hybrid.winner
    assert Task().run(5, "fast", candidates=[winner], budget=0).hybrid.winner == winner | {"module": __name__}


def test_a_candidate_that_takes_one_rate_gets_one():
    class Strict(torch.optim.SGD):
        def step(self, closure=None):
            if len({group["lr"] for group in self.param_groups}) > 1:
                raise RuntimeError("one rate only")
            super().step()

    with pytest.warns(RuntimeWarning, match="Strict steps all of your groups at one rate"):
        assert Grouped().run(5, "fast", candidates=[Strict], budget=0).hybrid.winner["optimizer"] == "Strict"


def test_a_resumed_run_that_lacks_its_leader_says_so():
    task = Task()
    train(task, hybrid := Hybrid(task.model, task.optimizer, task.loss, "fast", candidates=[Prodigy], budget=0), 0, 9)
    state = hybrid.state_dict()
    (again := Hybrid(task.model, task.optimizer, task.loss, "fast")).load_state_dict(state)
    with pytest.warns(RuntimeWarning, match="Prodigy, is no longer among the candidates"):
        train(task, again, 9, 12)


def test_a_candidate_that_loses_is_named_and_leaves_the_leader_the_trial_of_its_own_rate(capsys):
    hybrid = Task().run(200, "fast", candidates=[partial(torch.optim.SGD, lr=1e-4)], patience=200).hybrid
    assert [trial.arms[1].method for trial in hybrid.trials][:4] == ["candidate SGD"] * 3 + ["rotated"]
    assert "The candidate SGD lost its trials, at lr=0.0001 and " in capsys.readouterr().out
