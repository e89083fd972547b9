import importlib

import lightning.pytorch as lightning
import pytest
import torch

from benchmarks.pina_poisson import PinaPoisson
from hybrid_opt import HybridOptimization
from tests.training import QUIET, StopAfterNewtonSteps, StopAt, assert_same_weights

pytestmark = pytest.mark.integration
pina = pytest.importorskip("pina")


@pytest.mark.parametrize(("batch_size", "steps"), [(None, 15), (128, 120)])
@pytest.mark.filterwarnings("error:HybridOptimization")
@pytest.mark.slow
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
@pytest.mark.slow
def test_the_defaults_switch_by_themselves():
    torch.manual_seed(0)
    score, train = PinaPoisson(128)(lr=1e-3)
    callback = HybridOptimization()
    train(**QUIET, callbacks=[callback, StopAfterNewtonSteps(60)], max_epochs=-1)
    assert callback.summary()["residual_steps"] > 0
    assert score() < 0.01


def solver(**options):
    from pina.model import FeedForward
    from pina.problem.zoo import Poisson2DSquareProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    lightning.seed_everything(0, verbose=False)
    problem = Poisson2DSquareProblem()
    problem.discretise_domain(60, "random")
    return PhysicsInformedSingleModelSolver(problem, FeedForward(2, 1, layers=[8, 8]), **options)


@pytest.mark.filterwarnings("error:HybridOptimization")
@pytest.mark.parametrize("name", ["NeuralTangentKernelWeighting", "SelfAdaptiveWeighting"])
def test_monitoring_leaves_pinas_weightings_alone(name):
    def trained(*callbacks):
        made = solver(weighting=getattr(importlib.import_module("pina.weighting"), name)())
        pina.Trainer(made, callbacks=list(callbacks), max_epochs=12, **QUIET).train()
        return made

    callback = HybridOptimization("monitor")
    assert_same_weights(trained(callback), trained())
    assert callback.summary()["probes"] > 0


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_pinas_switch_of_optimizer_is_followed():
    from pina.callback import SwitchOptimizer
    from pina.optim import TorchOptimizer

    switch, callback = SwitchOptimizer(TorchOptimizer(torch.optim.RMSprop, lr=1e-4), 2), HybridOptimization("always")
    pina.Trainer(solver(), callbacks=[callback, switch], max_epochs=4, **QUIET).train()
    assert callback.summary()["sigmasvd_steps"] == 4
