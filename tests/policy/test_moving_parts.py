"""More than the weights moves. Early weights then have a low validation loss for no merit, and must not come back."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from tests.loops import Task, assert_same_run, lesson, mlp, split

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")
STEPS = 300


class Repeating(Task):
    lr, data, held_out = 3e-3, split(lesson(1280)), lesson(400, seed=3)


class Pruned(Repeating):
    def after_step(self):
        for layer in self.model[::2] if self.step in range(100, 200, 20) else ():
            prune.l1_unstructured(layer, "weight", 0.3)


class Quantized(Repeating):
    """To five levels, in the second half."""

    def loss(self, model, batch):
        def rounded(weight):
            unit = weight.detach().abs().max() / 2
            return weight + ((weight / unit).round() * unit - weight).detach()

        found = {name: rounded(p) for name, p in model.named_parameters() if p.ndim > 1 and self.step >= STEPS / 2}
        return super().loss(lambda x: torch.func.functional_call(model, found, x), batch)


class LateTerm(Repeating):
    """A penalty sets in halfway. Validation leaves it out, so only the training loss shows the change."""

    def loss(self, model, batch):
        return super().loss(model, batch) + 3 * (self.step >= STEPS / 2) * model(batch[0]).square().mean()

    def validate(self, model):
        return Task.loss(self, model, self.held_out).detach()


class AnnealedTerm(Repeating):
    def loss(self, model, batch):
        return super().loss(model, batch) + min(self.step / 200, 1.0) * (model(batch[0]) - 1).square().mean()


class Curriculum(Repeating):
    """A second, harder part of the target is faded in."""

    def loss(self, model, batch):
        x, y = batch
        return super().loss(model, (x, y + 2 * min(self.step / 200, 1.0) * x[:, :2].sin()))


class BelowZero(Repeating):
    """A Gaussian's negative log-likelihood, which passes through zero."""

    def network(self):
        return mlp(20, 32, 32, 4)

    def loss(self, model, batch):
        mean, log_scale = model(batch[0]).chunk(2, 1)
        return (log_scale + ((batch[1] - mean) / log_scale.exp()).square() / 2).mean() + 1

    def score(self, batch=None):
        return super().score(batch) if batch else math.exp(super().score())


class WithCopy(Repeating):
    def network(self):
        own = nn.Sequential(nn.BatchNorm1d(20, affine=False), *super().network())
        return nn.ModuleDict({"own": own, "copy": copy.deepcopy(own).requires_grad_(False).eval()})

    def follow(self, share):
        for old, new in zip(*(part.state_dict().values() for part in (self.model.copy, self.model.own)), strict=True):
            old.copy_(old.lerp(new, share) if old.is_floating_point() else new)


class Bootstrapped(WithCopy):
    """Its target grows with a copy that is renewed now and then, towards five times the data's."""

    def loss(self, model, batch):
        return super().loss(model.own, (batch[0], batch[1] + 0.8 * model.copy(batch[0])))

    def after_step(self):
        if self.step % 20 == 0:
            self.follow(1.0)

    def score(self, batch=None):
        return super().score(batch) if batch else (self.model.own(self.test[0]) - 5 * self.test[1]).abs().mean().item()


class MeanTeacher(WithCopy):
    def loss(self, model, batch):
        return super().loss(model.own, batch) + super().loss(model.own, (batch[0], model.copy(batch[0])))

    def validate(self, model):
        return Task.loss(self, model.own, self.held_out).detach()

    def after_step(self):
        self.follow(0.05)


class OwnAverage(MeanTeacher):
    """Only the average is validated."""

    def validate(self, model):
        return Task.loss(self, model.copy, self.held_out)


KINDS = [Pruned, Quantized, LateTerm, AnnealedTerm, Curriculum, BelowZero, MeanTeacher]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_fit_ends_about_as_well_as_the_users_own_or_better(kind):
    task = kind().run(STEPS, "fast", validate_every=20)
    assert task.hybrid.summary()["rotated_steps"] > 50
    assert task.score() < 1.2 * kind().run(STEPS).score()


def test_where_the_metric_uses_a_target_network_the_fit_is_left_to_the_users_optimizer():
    with pytest.warns(RuntimeWarning, match="depends on a copy that follows the weights.*guard=None"):
        task = Bootstrapped().run(2 * STEPS, "fast", validate_every=20)
    assert task.hybrid.summary()["rotated_steps"] < 60
    assert task.score() < 1.2 * Bootstrapped().run(2 * STEPS).score()


def test_the_masks_stay_as_the_user_made_them():
    layer = Pruned().run(STEPS, "fast", validate_every=20).model[2]
    assert layer.weight_mask.mean() == pytest.approx(0.7**5, abs=0.01)


@pytest.mark.slow
def test_a_change_in_the_objective_is_told_once_and_a_steady_one_never(capsys):
    assert len(LateTerm().run(STEPS, "fast", validate_every=20).events("unchecked")) == 1
    assert capsys.readouterr().out.count("objective or the data have changed") == 1
    assert Repeating().run(STEPS, "fast", validate_every=20).events("unchecked") == []


def test_a_rollback_leaves_a_teachers_statistics_alone():
    class Damaged(MeanTeacher):
        def after_step(self):
            self.model.copy[0].running_mean += 1e-3
            self.model.own[-1].bias.data += 100 * (self.step == 150)

    task = Damaged(held_out=None).run(200, "fast")
    assert task.events("rollback")
    torch.testing.assert_close(task.model.copy[0].running_mean, torch.full((20,), 0.2))


def test_where_validation_does_not_see_the_trained_weights_no_step_is_risked():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task = OwnAverage().run(100, "fast", validate_every=20)
    (told,) = caught
    assert "does not depend on the trained weights" in str(told.message)
    assert "guard=None" in str(told.message)
    assert_same_run(task, OwnAverage().run(100))


@pytest.mark.slow
def test_an_accuracy_at_chance_is_not_taken_for_such_a_metric():
    class Dead(Repeating):
        def network(self):
            return mlp(20, *[16] * 10, 2, activation=nn.Sigmoid)

        def validate(self, model):
            """Of two classes of the same size."""
            x, y = self.held_out
            return -(model(x).argmax(1) == (y[:, 0] > y[:, 0].median())).float().mean()

    assert Dead().run(300, "auto", stop=100).events("switch_to_sigmasvd")


@pytest.mark.parametrize("trained", [False, True])
def test_an_optimizer_that_is_only_watched_is_left_bit_identical(trained):
    schedulefree = pytest.importorskip("schedulefree")

    class Free(Repeating):
        def network(self):
            return Task(lr=1e-2).run(200).model if trained else super().network()

        def make_optimizer(self, params):
            (made := schedulefree.AdamWScheduleFree(params, 1e-2)).train()
            return made

    with pytest.warns(RuntimeWarning, match="watched.*own copy of the weights"):
        task = Free().run(100, "fast", validate_every=20)
    assert_same_run(task, Free().run(100))
