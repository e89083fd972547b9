import pytest
import torch

from benchmarks.pina_poisson import PinaPoisson
from hybrid_opt import HybridOptimization
from tests.training import QUIET, StopAt

pytest.importorskip("pina")


@pytest.mark.parametrize(("batch_size", "steps"), [(None, 15), (128, 120)])
@pytest.mark.filterwarnings("error:HybridOptimization")
def test_poisson_through_pinas_own_solver_and_trainer(batch_size, steps):
    """Adam's error is above 0.1 after 2,000 steps."""
    torch.manual_seed(0)
    score, train = PinaPoisson(batch_size)(lr=1e-3)
    callback = HybridOptimization("always", "residual")
    train(**QUIET, callbacks=[callback, StopAt(steps)], max_epochs=-1)
    assert score() < 0.01


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_layers_are_found_behind_labelled_tensors():
    callback = HybridOptimization("always", "factored")
    PinaPoisson(128)(lr=1e-3)[1](**QUIET, callbacks=[callback], max_steps=3)
    assert callback.summary()["factored_steps"] == 3


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_the_defaults_switch_by_themselves():
    torch.manual_seed(0)
    score, train = PinaPoisson(128)(lr=1e-3)
    callback = HybridOptimization()
    train(**QUIET, callbacks=[callback, StopAt(400)], max_epochs=-1)
    assert callback.summary()["residual_steps"] > 0
    assert score() < 0.01
