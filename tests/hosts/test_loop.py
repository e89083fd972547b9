"""`Hybrid` in the user's own loop."""

import copy
import io
from functools import partial
from itertools import cycle, islice

import pytest
import torch
from accelerate import Accelerator
from lightning.fabric import Fabric
from torch import nn

from hybrid_opt import Hybrid, HybridOptimization
from hybrid_opt.reporting.page import write_report
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.series import validation_curve
from tests.loops import Task, assert_same_run, lesson, mlp

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


class Stalling(Task):
    lr = 3e-3

    def network(self):
        return mlp(20, *[16] * 10, 2, activation=nn.Sigmoid)


def train(task, hybrid, first, last):
    for batch in islice(cycle(task.data), first, last):
        hybrid.loss(batch).backward()
        task.optimizer.step()
        task.optimizer.zero_grad()


@pytest.mark.parametrize("mode", ["auto", "monitor"])
def test_a_healthy_run_is_bit_identical_with_its_dropout(mode):
    network = lambda: nn.Sequential(nn.Dropout(0.1), *mlp(20, 32, 2))  # noqa: E731
    assert_same_run(Task(network=network).run(150, mode), Task(network=network).run(150))


def test_a_stall_is_explained_left_recorded_and_drawn(tmp_path, capsys):
    task = Stalling().run(300, "auto", stop=130, record=tmp_path)
    assert task.score() < 0.8 * Stalling().run(130).score()
    assert task.hybrid.causes[0].name == "vanishing signal"
    assert "Likely cause: vanishing signal, in layers " in capsys.readouterr().out
    assert read_runs(tmp_path)[0].events == task.hybrid.events
    assert "SigmaSVD" in write_report([tmp_path], tmp_path / "report.html").read_text("utf-8")


def test_the_report_draws_what_validate_returned(tmp_path):
    task = Task(held_out=lesson(100, seed=3))
    hybrid = Hybrid(task.model, task.optimizer, task.loss, "monitor", validate=task.validate, record=tmp_path)
    train(task, hybrid, 0, 2)
    value = hybrid.validate()
    hybrid.finish()
    assert validation_curve(read_runs(tmp_path)[0], "step")[1][-1] == value
    assert "<h2>Validation</h2>" in write_report([tmp_path], tmp_path / "report.html").read_text("utf-8")


def test_always_mode_takes_only_sigmasvd_steps():
    task = Task().run(8, "always")
    assert (task.hybrid.summary()["sigmasvd_steps"], task.score() < Task().score()) == (8, True)


@pytest.mark.parametrize(
    ("kind", "mode", "steps"),
    [(Task, "fast", [1, 30, 70, 97]), pytest.param(Stalling, "auto", [45, 55, 80], marks=pytest.mark.slow)],
)
def test_a_run_resumed_at_any_step_equals_the_unbroken_one(kind, mode, steps):
    def made():
        task = kind(held_out=lesson(100, seed=3))
        return task, Hybrid(task.model, task.optimizer, task.loss, mode, total_steps=2000, validate=task.validate)

    (unbroken, hybrid), saved = made(), {}
    for first, last in zip([0, *steps], [*steps, 110], strict=True):
        train(unbroken, hybrid, first, last)
        torch.save([part.state_dict() for part in (unbroken.model, unbroken.optimizer, hybrid)], file := io.BytesIO())
        saved[last] = file.getvalue()
    assert hybrid.trials
    for step in steps:
        task, again = made()
        for part, state in zip((task.model, task.optimizer, again), torch.load(io.BytesIO(saved[step])), strict=True):
            part.load_state_dict(state)
        train(task, again, step, 110)
        assert_same_run(task, unbroken)
        assert (again.events, again.trials, again.summary()) == (hybrid.events, hybrid.trials, hybrid.summary())


def test_validate_is_shown_the_mean_and_training_goes_on_from_the_live_weights():
    def validate(model):
        shown.append(copy.deepcopy(model.state_dict()))
        return torch.tensor(0.25)

    task, shown = Task(), []
    train(task, hybrid := Hybrid(task.model, task.optimizer, task.loss, "fast", validate=validate, guard=None), 0, 300)
    live = copy.deepcopy(task.model.state_dict())
    assert (hybrid.validate(), len(shown)) == (0.25, 1)
    assert not torch.equal(shown[0]["0.weight"], live["0.weight"])
    torch.testing.assert_close(task.model.state_dict(), shown[0], rtol=0, atol=0)
    hybrid.loss(task.data[0])
    torch.testing.assert_close(task.model.state_dict(), live, rtol=0, atol=0)


@pytest.mark.parametrize("validates", [False, True])
def test_finish_leaves_weights_that_the_user_has_loaded(validates):
    task, loaded = Task(held_out=Task.test), Task(seed=1)
    train(task, hybrid := Hybrid(task.model, task.optimizer, task.loss, "fast", validate=task.validate), 0, 30)
    if validates:
        hybrid.validate()
    task.model.load_state_dict(loaded.model.state_dict())
    hybrid.finish()
    assert_same_run(task, loaded)


def test_batches_that_are_only_evaluated_are_never_replayed():
    def loss(model, batch):
        calls.append(torch.equal(batch[0], Task.test[0]))
        return task.loss(model, batch)

    task, calls = Task(), []
    hybrid = Hybrid(task.model, task.optimizer, loss, "fast", total_steps=60)
    for step in range(0, 60, 10):
        train(task, hybrid, step, step + 10)
        task.model.eval()
        hybrid.loss(Task.test)
        task.model.train()
    assert (sum(calls), len(hybrid.trials)) == (6, 1)


def test_a_step_that_a_scaler_skips_counts_towards_the_plan():
    task, scaler = Task(), torch.amp.GradScaler("cpu", 2.0**24)
    hybrid = Hybrid(task.model, task.optimizer, task.loss, "monitor")
    for batch in task.data[:12]:
        with torch.autocast("cpu", torch.float16):
            loss = hybrid.loss(batch)
        scaler.scale(loss).backward()
        scaler.step(task.optimizer)
        scaler.update()
        task.optimizer.zero_grad()
    assert (scaler.get_scale() < 2**23, hybrid.summary()["adam_steps"]) == (True, 12)


def test_shadows_take_the_users_autocast_and_loss_scale_and_newton_type_steps_do_not():
    class Faint(Task):
        """Without a scaled loss, its gradients round to zero in float16."""

        def loss(self, model, batch):
            seen.add((outputs := model(batch[0])).dtype)
            return 1e-6 * super().loss(lambda _: outputs.float(), batch)

        def make_optimizer(self, params):
            return torch.optim.Adam(params, 1e-3, eps=1e-16)

    def run(mode, steps):
        task, scaler = Faint(), torch.amp.GradScaler("cpu", 2**34)
        hybrid = Hybrid(task.model, task.optimizer, task.loss, mode, total_steps=2000, patience=200)
        for batch in islice(cycle(task.data), steps):
            with torch.autocast("cpu", torch.float16):
                loss = hybrid.loss(batch)
            scaler.scale(loss).backward()
            scaler.step(task.optimizer)
            scaler.update()
            task.optimizer.zero_grad()
        return hybrid

    seen = set()
    real, shadow = run("fast", 104).trials[0].arms
    assert (seen, shadow.score < 1.3 * real.score < 1e-6 * Task().score()) == ({torch.float16}, True)
    assert (run("always", 8).summary()["sigmasvd_steps"] > 0, seen) == (True, {torch.float16, torch.float32})


@pytest.mark.parametrize("library", ["fabric", "accelerate"])
def test_autocast_inside_a_wrapped_model_is_off_for_newton_type_steps(library):
    task, seen = Task(), set()
    task.model[0].register_forward_hook(lambda layer, inputs, output: seen.add(output.dtype))
    if library == "fabric":
        helper = Fabric(accelerator="cpu", precision="bf16-mixed")
        model, optimizer = helper.setup(task.model, task.optimizer)
    else:
        helper = Accelerator(cpu=True, mixed_precision="bf16")
        model, optimizer = helper.prepare(task.model, task.optimizer)
    hybrid = Hybrid(model, optimizer, task.loss, "always")
    for batch in task.data[:3]:
        helper.backward(hybrid.loss(batch))
        optimizer.step()
        optimizer.zero_grad()
    assert (hybrid.summary()["sigmasvd_steps"], seen) == (3, {torch.bfloat16, torch.float32})


def test_two_optimizers_over_one_loss_count_one_step():
    task = Task()
    optimizers = [torch.optim.Adam(task.model[0].parameters()), torch.optim.SGD(task.model[1:].parameters(), 1e-3)]
    hybrid, start = Hybrid(task.model, optimizers, task.loss, "fast", total_steps=80), task.score()
    for batch in task.data[:80]:
        hybrid.loss(batch).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    assert (hybrid.summary()["rotated_steps"], task.score() < 0.7 * start) == (78, True)


def test_a_closure_may_compute_the_loss():
    task = Task()
    hybrid, start = Hybrid(task.model, task.optimizer, task.loss, "fast", total_steps=80), task.score()
    for batch in task.data[:80]:
        task.optimizer.zero_grad()
        task.optimizer.step(lambda batch=batch: hybrid.loss(batch).backward())
    assert (hybrid.summary()["rotated_steps"] > 70, task.score() < 0.7 * start) == (True, True)


def test_forgetting_to_finish_loses_only_the_ending():
    task = Task()
    train(task, Hybrid(task.model, task.optimizer, task.loss, "fast", total_steps=80), 0, 80)
    assert_same_run(task, Task().run(80, "fast"))


def test_a_new_one_takes_the_place_of_one_that_was_not_finished():
    task = Task()
    train(task, Hybrid(task.model, task.optimizer, task.loss, "fast"), 0, 5)
    assert task.run(10, "monitor").hybrid.summary()["adam_steps"] == 10


def test_after_finish_the_optimizer_is_the_users_again():
    task = Task().run(30, "fast")
    assert task.optimizer._optimizer_step_pre_hooks == task.optimizer._optimizer_step_post_hooks == {}


def test_steps_past_the_plan_still_move_and_get_one_warning():
    task = Task()
    hybrid = Hybrid(task.model, task.optimizer, task.loss, "fast", total_steps=20)
    with pytest.warns(RuntimeWarning, match="past total_steps=20") as caught:
        train(task, hybrid, 0, 150)
    assert (len(caught), task.score() < 0.8 * Task().run(20, "fast").score()) == (1, True)


class TestMisuse:
    @pytest.mark.parametrize("term", ["penalty", "second loss", "second pass"])
    def test_a_term_that_loss_fn_lacks_leaves_the_run_to_the_optimizer(self, term):
        def run(mode):
            task = Task()
            loss = Hybrid(task.model, task.optimizer, task.loss, mode).loss if mode else partial(task.loss, task.model)
            for batch in task.data[:20]:
                own = loss(batch)
                other = loss(Task.test) if term == "second loss" else task.model[0].weight.abs().sum()
                for root in (own, other) if term == "second pass" else (own + other,):
                    root.backward()
                task.optimizer.step()
                task.optimizer.zero_grad()
            return task

        with pytest.warns(RuntimeWarning, match="a term that loss_fn lacks") as caught:
            assert_same_run(run("fast"), run(None))
        assert len(caught) == 1

    @pytest.mark.parametrize("closure", [[], [None], [lambda: None]])
    def test_a_step_with_no_loss_before_it(self, closure):
        task = Task()
        Hybrid(task.model, task.optimizer, task.loss)
        task.loss(task.model, task.data[0]).backward()
        with pytest.raises(ValueError, match=r"no hybrid\.loss\(batch\) before it"):
            task.optimizer.step(*closure)

    @pytest.mark.parametrize("value", [None, {"loss": 1.0}, torch.ones(2)])
    def test_a_validation_that_returns_no_number(self, value):
        with pytest.raises(ValueError, match="validate must return one number"):
            Task().run(10, "fast", validate=lambda model: value)

    def test_a_loss_that_is_no_tensor(self):
        with pytest.warns(RuntimeWarning, match="inspection"), pytest.raises(TypeError, match="one-element tensor"):
            Task(loss=lambda model, batch: 1.0).run(1, "auto")

    @pytest.mark.parametrize(
        ("arguments", "words"),
        [({"total_steps": 0.5}, "total_steps"), ({"validate": 1}, "validate"), ({"wandb_run": "run"}, "wandb.init")],
    )
    def test_a_wrong_argument(self, arguments, words):
        with pytest.raises((TypeError, ValueError), match=words):
            Task().run(1, "auto", **arguments)

    def test_the_callback_handed_to_fabric(self):
        with pytest.raises(ValueError, match=r"Fabric.*hybrid_opt\.Hybrid"):
            Fabric(accelerator="cpu", callbacks=[HybridOptimization()]).setup(Task().model)

    @pytest.mark.parametrize("kind", [nn.DataParallel, type("DeepSpeedEngine", (nn.DataParallel,), {})])
    def test_a_set_up_that_it_cannot_step_is_watched_with_one_warning(self, kind):
        with pytest.warns(RuntimeWarning, match=f"watched.*{kind.__name__[:9]}") as caught:
            task = Task(network=lambda: kind(mlp(20, 2))).run(30, "fast", total_steps=20)
        assert len(caught) == 1
        assert_same_run(task, Task(network=lambda: kind(mlp(20, 2))).run(30))
