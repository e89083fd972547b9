import math

import pytest
import pytorch_lightning
import torch

from hybrid_opt import HybridOptimization
from tests.training import QUIET, StopAfterNewtonSteps, StopAt

pytestmark = pytest.mark.integration
physics = pytest.importorskip("torchphysics")
PLANE, HEIGHT = physics.spaces.R2("x"), physics.spaces.R1("u")


def solution(x):
    return torch.sin(math.pi * x).prod(1, keepdim=True)


def error_after(fixed, *callbacks):
    """Of −Δu = 2π²·u on the unit square, relative to the solution's size."""
    torch.manual_seed(0)
    square, model = (
        physics.domains.Parallelogram(PLANE, [0, 0], [1, 0], [0, 1]),
        physics.models.FCN(PLANE, HEIGHT, (16, 16)),
    )
    samplers = [physics.samplers.RandomUniformSampler(*pair) for pair in ((square, 200), (square.boundary, 100))]
    residuals = lambda u, x: physics.utils.laplacian(u, x) / (2 * math.pi**2) + solution(x), lambda u: u
    conditions = [
        physics.conditions.PINNCondition(model, sampler.make_static() if fixed else sampler, residual, name=name)
        for sampler, residual, name in zip(samplers, residuals, ("inside", "edge"), strict=True)
    ]
    trainer = pytorch_lightning.Trainer(callbacks=[*(callbacks or [StopAt(1000)])], max_steps=5000, **QUIET)
    trainer.fit(physics.solver.Solver(conditions))
    x = torch.rand(2000, 2)
    return float((model(physics.spaces.Points(x, PLANE)).as_tensor - solution(x)).detach().norm() / solution(x).norm())


@pytest.mark.parametrize("fixed", [True, False], ids=["fixed points", "fresh points"])
@pytest.mark.filterwarnings("error:HybridOptimization")
@pytest.mark.slow
def test_poisson_through_its_own_solver_ends_far_below_adam(fixed):
    hybrid = error_after(fixed, HybridOptimization(), StopAfterNewtonSteps(15 if fixed else 80))
    assert hybrid < error_after(fixed) / 20


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_layers_that_are_handed_its_points_can_be_probed():
    error_after(False, callback := HybridOptimization("monitor"), StopAt(15))
    assert callback.summary()["probes"] > 0
