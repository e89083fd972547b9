"""A shadow of the user's optimizer, against the optimizer itself."""

import pytest
import pytorch_optimizer
import torch
from torch import optim

from hybrid_opt.methods.optimizer import LEAST_RATE
from tests.bench import STUCK, Bench
from tests.oracles import vector

OPTIMIZERS = {
    "adam": lambda params: optim.Adam(params, 1e-2, weight_decay=0.1),
    "fused": lambda params: optim.AdamW(params, 1e-2, weight_decay=0.5, fused=True),
    "groups": lambda params: optim.SGD([{"params": params[:2], "lr": 0.01}, {"params": params[2:]}], 0.1, 0.9),
    "rmsprop": lambda params: optim.RMSprop(params, 1e-3, centered=True),
    "another library": lambda params: pytorch_optimizer.Lion(params, 1e-3),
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
    torch.testing.assert_close(shadowed.runtime.weights.optimizer_state(), moments, rtol=0, atol=0)


def test_a_rehearsal_cuts_a_step_that_would_raise_the_loss():
    def rehearsed(rate):
        bench = Bench(False, optimizer=lambda params: optim.Adam(params, rate))
        with bench.runtime.evaluator() as evaluator:
            return bench.methods.optimizer.safe_rate(evaluator, 1.0)

    assert rehearsed(1e-4) == 1
    assert LEAST_RATE < rehearsed(3.0) < 1 / 8
