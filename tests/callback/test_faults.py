import queue
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from hybrid_opt import HybridOptimization
from tests import zoo
from tests.oracles import vector
from tests.training import (
    Recorder,
    Regressor,
    StopAfterNewtonSteps,
    assert_same_weights,
    deep_sigmoid,
    final_loss,
    fit,
    kinds,
    loader,
)


def one_warning(module, callback, match, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(module, loader(), callback, max_steps=12, **options)
    (message,) = [str(warning.message) for warning in caught if "HybridOptimization" in str(warning.message)]
    assert match in message


def assert_adam_alone(make, match, **arguments):
    torch.manual_seed(0)
    plain = make()
    fit(plain, loader(), max_steps=12)
    torch.manual_seed(0)
    module, callback = make(), HybridOptimization("always", **arguments)
    one_warning(module, callback, match)
    assert_same_weights(module, plain)
    assert "fallback" in kinds(callback)


def out_of_memory(module, batch):
    return torch.empty(2**58).sum()


def zero(module):
    bias = module.network[-1].bias
    return (bias - bias.detach()).abs().sum()


@pytest.mark.parametrize("subspace", ["factored", "krylov", "uniform"])
@pytest.mark.parametrize(
    ("loss_fn", "match"),
    [
        (lambda m, b: m.loss(b) + torch.nan, "loss is NaN"),
        (lambda m, b: m.loss(b) * torch.inf, "loss is NaN or infinite"),
        (lambda m, b: m.loss(b) + zero(m).sqrt(), "gradient is NaN"),
        (lambda m, b: m.loss(b) + zero(m) ** 1.5, "NaN or infinite"),
        (out_of_memory, "allocate memory"),
    ],
)
def test_a_failing_loss_leaves_training_to_adam(loss_fn, match, subspace):
    assert_adam_alone(Regressor, match, loss_fn=loss_fn, subspace=subspace)


def test_eigh_not_converging(monkeypatch):
    def diverging(matrix):
        raise torch.linalg.LinAlgError("failed to converge")

    monkeypatch.setattr(torch.linalg, "eigh", diverging)
    assert_adam_alone(Regressor, "failed to converge")


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * 3 * ctx.saved_tensors[0] ** 2


@pytest.mark.parametrize(
    ("forward", "match"),
    [
        (lambda m, x: torch.cdist(m.net(x), torch.eye(2), p=3), "no second derivative"),
        (lambda m, x: OnceDifferentiable.apply(m.net(x)), "finite differences"),
    ],
)
def test_a_loss_with_no_second_derivative(forward, match):
    assert_adam_alone(lambda: Regressor(zoo.Net(forward, net=zoo.mlp())), match)


def test_reentrant_checkpointing_gets_the_steps_of_the_plain_model():
    modules = []
    for wrap in (lambda part, x: part(x), partial(checkpoint, use_reentrant=True)):
        torch.manual_seed(0)
        modules.append(Regressor(zoo.Net(lambda m, x, wrap=wrap: wrap(m.net[1:], m.net[0](x)), net=zoo.mlp())))
        fit(modules[-1], loader(), callback := HybridOptimization("always", "krylov"), max_steps=3)
        assert callback.summary()["sigmasvd_steps"] == 3
    torch.testing.assert_close(*(module.state_dict() for module in modules))
    assert "apply" not in vars(CheckpointFunction)


def test_a_custom_function_with_a_true_second_derivative_is_accepted():
    class Twice(OnceDifferentiable):
        @staticmethod
        def backward(ctx, gradient):
            return gradient * 3 * ctx.saved_tensors[0] ** 2

    callback = HybridOptimization("always")
    fit(Regressor(zoo.Net(lambda m, x: Twice.apply(m.net(x)), net=zoo.mlp())), loader(), callback, max_steps=3)
    assert callback.summary()["sigmasvd_steps"] == 3


def failing_in_search(action):
    """A module whose step misbehaves only at a trial point."""

    class Failing(Regressor):
        def on_train_batch_end(self, *args):
            self.honest = vector(self.parameters())

        on_train_start = on_train_batch_end

        def loss(self, batch):
            loss = super().loss(batch)
            return action(loss) if self.global_step >= 3 and not vector(self.parameters()).equal(self.honest) else loss

    return Failing()


@pytest.mark.parametrize(
    ("error", "seen"), [(KeyError, KeyError), (RuntimeError, RuntimeError), (KeyboardInterrupt, SystemExit)]
)
def test_the_users_errors_and_ctrl_c_propagate_with_the_weights_restored(error, seen):
    def throw(loss):
        raise error("mine")

    module = failing_in_search(throw)
    with pytest.raises(seen):
        fit(module, loader(), HybridOptimization("always"), max_steps=8)
    assert torch.equal(vector(module.parameters()), module.honest)
    assert (module.calls, "log" in vars(module)) == (3, False)
    assert not module.trainer.optimizers[0]._optimizer_step_pre_hooks


def failed_check(loss):
    assert loss.isnan()


@pytest.mark.parametrize(
    "action",
    [
        lambda loss: loss * torch.nan,
        lambda loss: torch.distributions.Normal(0, -loss, validate_args=True),
        failed_check,
    ],
)
@pytest.mark.filterwarnings("error:HybridOptimization")
def test_a_trial_point_outside_the_domain_is_rejected(action):
    module, twin = failing_in_search(action), Regressor()
    twin.load_state_dict(module.state_dict())
    fit(module, loader(), HybridOptimization("always"), max_steps=8)
    fit(twin, loader(), HybridOptimization("always"), max_steps=3)
    assert_same_weights(module, twin)


@pytest.mark.slow
def test_a_passing_fault_in_an_intervention_rolls_back_and_is_tried_again():
    def flaky(module, batch):
        failing = callback.summary()["sigmasvd_steps"] == 2 and "fallback" not in kinds(callback)
        return out_of_memory(module, batch) if failing else module.loss(batch)

    module, callback = deep_sigmoid(), HybridOptimization(loss_fn=flaky)
    with pytest.warns(RuntimeWarning, match="tried again later"):
        fit(module, loader(16384, 128), callback, StopAfterNewtonSteps(25), max_steps=600)
    assert kinds(callback)[4:7] == ["fallback", "rollback", "switch_to_adam"]
    assert final_loss(module) < 0.6


def test_a_logger_that_raises_is_dropped_and_the_others_go_on():
    class Broken(Recorder):
        def log_metrics(self, metrics, step=None):
            if "hybrid/phase" in metrics:
                raise OSError("disk full")

    good, callback = Recorder(), HybridOptimization("always")
    one_warning(Regressor(nn.Linear(6, 2)), callback, "disk full", logger=[Broken(), good])
    assert sum("hybrid/phase" in row for _, row in good.rows) == callback.summary()["sigmasvd_steps"] == 12


class TwoLosses(Regressor):
    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        for half in (slice(16), slice(16, None)):
            self.manual_backward(self.loss([part[half] for part in batch]))
        self.optimizers().step()


class Unrepeatable(Regressor):
    """Only the Trainer's own call has the state that its hook prepares."""

    def loss(self, batch):
        return super().loss(batch) + self.queue.get_nowait()

    def on_train_batch_start(self, *args):
        self.queue.put(0.0)

    def setup(self, stage):
        self.queue = queue.SimpleQueue()


@pytest.mark.parametrize(("make", "match"), [(TwoLosses, "more than once"), (Unrepeatable, "pass loss_fn")])
def test_a_step_that_a_replay_cannot_stand_for(make, match):
    assert_adam_alone(make, match)
