"""A shadow of the user's optimizer, against the optimizer itself."""

from collections import deque

import pytest
import pytorch_optimizer
import torch
from torch import optim

from hybrid_opt.methods.optimizer import LEAST_RATE
from tests.bench import STUCK, Bench
from tests.loops import Task
from tests.oracles import vector


class Skipping(optim.Optimizer):
    """It counts in an attribute, and leaves two steps in three to another optimizer, whose state is its own."""

    def __init__(self, inner):
        super().__init__(inner.param_groups, inner.defaults)
        self.inner, self.calls = inner, 0

    def step(self, closure=None):
        self.calls += 1
        return self.inner.step(closure) if self.calls % 3 else None


OPTIMIZERS = {
    "adam": lambda params: optim.Adam(params, 1e-2, weight_decay=0.1),
    "fused": lambda params: optim.AdamW(params, 1e-2, weight_decay=0.5, fused=True),
    "groups": lambda params: optim.SGD([{"params": params[:2], "lr": 0.01}, {"params": params[2:]}], 0.1, 0.9),
    "rmsprop": lambda params: optim.RMSprop(params, 1e-3, centered=True),
    "another library": lambda params: pytorch_optimizer.Lion(params, 1e-3),
    "state in groups": lambda params: pytorch_optimizer.Prodigy(params),
    "state in no parameter": lambda params: pytorch_optimizer.MADGRAD(params),
    "a wrapper": lambda params: Skipping(optim.Adam(params, 1e-2)),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_a_shadow_goes_where_the_optimizer_would_have_gone(optimizer):
    real, shadowed = (Bench(False, optimizer=optimizer) for _ in range(2))
    for bench in (real, shadowed):
        for _ in range(3):
            bench.real_step(bench.draw())
    arm, moments = shadowed.methods.optimizer.begin(STUCK), shadowed.runtime.weights.optimizer_state()
    arm.state.rehearsed = True
    for _ in range(5):
        real.real_step(real.draw())
        shadowed.step(arm)
    assert torch.equal(vector(shadowed.params), vector(real.params))
    assert repr(shadowed.runtime.weights.optimizer_state()) == repr(moments)


def test_an_optimizer_whose_state_cannot_be_copied_is_not_shadowed_and_the_user_is_told():
    task = Task(make_optimizer=lambda params: Skipping(optim.Adam(params)))
    task.optimizer.history = deque()
    with pytest.warns(RuntimeWarning, match=r"Skipping\.history"):
        task.run(5000, "fast", stop=300)
    assert "optimizer" not in {trial.arms[1].method for trial in task.hybrid.trials}
    assert task.optimizer.calls == 300


def test_a_rehearsal_cuts_a_step_that_would_raise_the_loss():
    def rehearsed(rate):
        bench = Bench(False, optimizer=lambda params: optim.Adam(params, rate))
        with bench.runtime.evaluator() as evaluator:
            return bench.methods.optimizer.safe_rate(evaluator, 1.0)

    assert rehearsed(1e-4) == 1
    assert LEAST_RATE < rehearsed(3.0) < 1 / 8
