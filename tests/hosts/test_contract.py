"""On the same batches and seed, every host ends with the same weights."""

import pytest
import torch
from accelerate import Accelerator
from lightning.fabric import Fabric
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from hybrid_opt import Hybrid, HybridOptimization, attach
from tests.loops import lesson, mlp, split
from tests.oracles import vector
from tests.training import Regressor, fit

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("error:HybridOptimization")]
STEPS, ACCUMULATION, CLIP = 130, 2, 100.0
DATA = split(lesson(64 * STEPS * ACCUMULATION))


def loss_of(model, batch):
    return functional.smooth_l1_loss(model(batch[0]), batch[1], beta=0.1)


def parts(mode):
    """The default mode gets a network that stalls."""
    torch.manual_seed(0)
    model = mlp(20, 16, 2) if mode == "fast" else mlp(20, *[8] * 6, 2, activation=nn.Sigmoid)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.999)


def in_lightning(mode):
    (model, optimizer, scheduler), callback = parts(mode), HybridOptimization(mode)
    module = Regressor(model, lambda _: ([optimizer], [{"scheduler": scheduler, "interval": "step"}]))
    module.loss = lambda batch: loss_of(module.network, batch)
    options = {"accumulate_grad_batches": ACCUMULATION, "gradient_clip_val": CLIP, "max_epochs": 1}
    fit(module, DataLoader(DATA, batch_size=None), callback, **options)
    return model, callback


def in_a_loop(mode, wrap=lambda *parts: parts, backward=torch.Tensor.backward):
    model, optimizer, scheduler = parts(mode)
    wrapped, optimizer = wrap(model, optimizer)
    hybrid = Hybrid(wrapped, optimizer, loss_of, mode, total_steps=STEPS)
    for count, batch in enumerate(DATA, 1):
        backward(hybrid.loss(batch) / ACCUMULATION)
        if count % ACCUMULATION == 0:
            nn.utils.clip_grad_norm_(model.parameters(), CLIP)
            optimizer.step()
            scheduler.step()
            optimizer.zero_grad()
    hybrid.finish()
    return model, hybrid


def in_fabric(mode):
    fabric = Fabric(accelerator="cpu")
    return in_a_loop(mode, fabric.setup, fabric.backward)


def in_accelerate(mode):
    accelerator = Accelerator(cpu=True)
    return in_a_loop(mode, accelerator.prepare, accelerator.backward)


def in_transformers(mode):
    class Regression(Trainer):
        def compute_loss(self, model, inputs, **options):
            return loss_of(model, (inputs["x"], inputs["y"]))

        def get_train_dataloader(self):
            return DataLoader([{"x": x, "y": y} for x, y in DATA], batch_size=None)

    model, *optimizers = parts(mode)
    options = {"gradient_accumulation_steps": ACCUMULATION, "max_grad_norm": CLIP, "num_train_epochs": 1}
    arguments = TrainingArguments(
        "out", use_cpu=True, report_to="none", save_strategy="no", disable_tqdm=True, **options
    )
    hybrid = attach(trainer := Regression(model, arguments, optimizers=optimizers), mode)
    trainer.train()
    return model, hybrid


@pytest.mark.parametrize(
    ("mode", "steps"), [pytest.param("auto", "sigmasvd_steps", marks=pytest.mark.slow), ("fast", "rotated_steps")]
)
def test_all_hosts_end_with_the_same_weights(mode, steps):
    expected, callback = in_lightning(mode)
    assert callback.summary()[steps] > 0
    for host in (in_a_loop, in_fabric, in_accelerate, in_transformers):
        model, hybrid = host(mode)
        assert [(event.step, event.kind) for event in hybrid.events] == [(e.step, e.kind) for e in callback.events], (
            host
        )
        assert torch.equal(vector(model.parameters()), vector(expected.parameters())), host
