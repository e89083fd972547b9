"""Passes that need no second derivative run as the real step does, and so cost what it costs."""

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch.nn import functional

from hybrid_opt import HybridOptimization
from tests.training import QUIET, StopAt, Student, fit, lessons

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


class Witness(Student):
    """A replay may change none of a module's attributes, so what it sees goes to the class."""

    passes = []  # noqa: RUF012

    def loss(self, batch):
        outputs = self.network(batch[0])
        Witness.passes.append((outputs.dtype, torch.get_float32_matmul_precision()))
        return functional.smooth_l1_loss(outputs.float(), batch[1], beta=0.1)


@pytest.fixture
def passes(monkeypatch):
    monkeypatch.setattr(Witness, "passes", [])
    torch.set_float32_matmul_precision("high")
    yield Witness.passes
    torch.set_float32_matmul_precision("highest")


def test_every_pass_of_a_race_has_the_real_steps_precision(passes):
    fit(
        Witness(lr=1e-4),
        lessons(),
        callback := HybridOptimization("fast"),
        StopAt(99),
        max_steps=2000,
        precision="bf16-mixed",
    )
    assert callback.trials
    assert len(passes) > 160
    assert set(passes) == {(torch.bfloat16, "high")}


def test_newton_type_steps_keep_full_precision(passes):
    fit(Witness(), lessons(), HybridOptimization("always"), max_steps=3, precision="bf16-mixed")
    assert passes.count((torch.float32, "highest")) > 6


def scaled(first_scale):
    device = QUIET["accelerator"]
    return MixedPrecision("16-mixed", device, torch.amp.GradScaler(device, first_scale))


class Faint(Student):
    """Without a scaled loss, its gradients round to zero in float16."""

    def loss(self, batch):
        return 1e-6 * super().loss(batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-4, eps=1e-16)


@pytest.mark.parametrize(("make", "first_scale"), [(Faint, 2**30), (lambda: Student(lr=1e-4), 2**26)])
@pytest.mark.slow
def test_a_shadow_scales_its_loss_and_skips_the_steps_that_overflow(make, first_scale):
    callback = HybridOptimization("fast", patience=200)
    start = (module := make()).test_loss()
    fit(module, lessons(), callback, StopAt(160), max_steps=5000, plugins=scaled(first_scale))
    real, shadow = callback.trials[0].arms
    assert max(shadow.score, real.score) < 0.6 * start
