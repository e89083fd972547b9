"""Run by test_sharded.py on two gloo ranks and on four. Each rank saves what it saw in the scenarios named."""

import os
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from hybrid_opt import Hybrid, HybridOptimization
from hybrid_opt.optim.stack import Stack
from hybrid_opt.reporting.verdict import short_summary
from tests import training
from tests.callback.test_validation import FEW, HELD_OUT, Validated, batches

RANK, WORLD = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("RANKS", 1))
# Four ranks wait far longer for each other.
STEPS = 100 if WORLD <= 2 else 56


class Awkward(nn.Module):
    """Uneven shards, empty ones for the gate and the head, and two layers that share their weights."""

    def __init__(self):
        super().__init__()
        self.first, self.gate = nn.Linear(20, 33), nn.Linear(33, 1)
        self.pair = nn.Sequential(nn.Linear(33, 33), nn.ReLU(), nn.Linear(33, 33))
        self.pair[2].weight = self.pair[0].weight
        self.plain, self.head = nn.Linear(33, 17), nn.Linear(17, 2)

    def forward(self, x):
        hidden = self.first(x).relu()
        return self.head(self.plain(self.pair(hidden).relu() * self.gate(hidden).sigmoid()).relu())


class TwoCount(training.Examined):
    """Only two ranks have a loss. A sum of more depends on its order, and rotated steps amplify that rounding."""

    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (RANK in (0, WORLD - 1))


def student():
    return TwoCount(Awkward(), lambda module: torch.optim.AdamW(module.parameters(), 3e-4, weight_decay=0.1))


def shard(module, mesh=None, leave=False):
    network, mesh = module.network, mesh or module.device_mesh["data_parallel"]
    left = set(network.plain.parameters()) if leave else set()
    for part in (network.first, network.pair) if isinstance(network, Awkward) else network[:1]:
        fully_shard(part, mesh=mesh)
    fully_shard(network, mesh=mesh, ignored_params=left)
    for param in left:
        param.register_hook(average)


def average(gradient):
    dist.all_reduce(total := gradient / WORLD)
    return total


def whole(module):
    for part in module.modules():
        getattr(part, "reshard", lambda: None)()
    parts = (param.full_tensor() if hasattr(param, "full_tensor") else param for param in module.parameters())
    return torch.cat([part.detach().flatten() for part in parts])


def train(make, mode, *others, data=None, spread=shard, sizes=None, distributed=True, loss_fn=None, **options):
    torch.manual_seed(0)
    module, callback, environment = make(), HybridOptimization(mode, loss_fn=loss_fn), LightningEnvironment()
    if spread:
        module.configure_model = lambda: spread(module)
        strategy = ModelParallelStrategy(*sizes or (WORLD, 1), distributed, process_group_backend="gloo")
        strategy.cluster_environment = environment
    else:
        strategy = DDPStrategy(cluster_environment=environment, process_group_backend="gloo")
    saves = any(isinstance(one, ModelCheckpoint) for one in others)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options |= {"devices": WORLD, "strategy": strategy, "enable_checkpointing": saves}
        training.fit(module, data or training.lessons(20 * WORLD, 32), callback, *others, **options)
    return {
        "weights": whole(module),
        "trials": [
            (trial.step, *((arm.method, arm.rate) for arm in (*trial.arms, trial.winner))) for trial in callback.trials
        ],
        "events": training.kinds(callback),
        "summary": callback.summary(),
        "text": short_summary(callback._state),
        "warnings": [str(one.message) for one in caught if "HybridOptimization" in str(one.message)],
    }


@training.early_trials()
def beside_ddp():
    return [train(student, "fast", spread=spread, max_steps=STEPS) for spread in (None, lambda m: shard(m, leave=True))]


@training.early_trials()
def hybrid_mesh():
    """Two replicas of two shards."""

    def spread(module):
        shard(module, init_device_mesh("cpu", (2, 2), mesh_dim_names=("replica", "shard")))

    return train(student, "fast", spread=spread, max_steps=STEPS)


class Solved(lightning.Callback):
    def on_train_batch_end(self, trainer, module, outputs, *args):
        if trainer.global_step % 20 == 0:
            trainer.should_stop = bool(trainer.strategy.reduce(outputs["loss"]) < 0.1)


def plateau():
    return train(training.Parity, "auto", Solved(), data=training.parity_loader(2000, 64), max_steps=1000)


def overfitting():
    class Memorizing(Validated):
        def val_dataloader(self):
            return batches(HELD_OUT, HELD_OUT)

    options = {"data": batches(*[FEW] * 20), "max_epochs": 15, "gradient_clip_val": 1.0}
    return [train(Memorizing, mode, **options) for mode in ("monitor", "fast")]


@training.early_trials()
def checkpoints():
    found = {}
    for kind in ("full", "distributed"):
        options = {"distributed": kind == "distributed", "max_epochs": 10, "data": training.lessons(12 * WORLD, 32)}
        stop, saver = training.StopAt(48), ModelCheckpoint(kind, "{epoch}", save_top_k=-1)
        found[kind] = [train(student, "fast", saver, stop, **options)]
        found[kind] += [
            train(student, "fast", stop, ckpt_path=f"{kind}/epoch={epoch}.ckpt", **options) for epoch in (0, 2)
        ]
    return found


def other_ranks():
    return [train(student, "fast", ckpt_path=f"{kind}/epoch=2.ckpt", max_steps=60) for kind in ("full", "distributed")]


def faults():
    def failing(place):
        def make():
            def hook(*args):
                if RANK == 1 and module.global_step == 2 and "log" in vars(module):
                    raise torch.OutOfMemoryError

            module = student()
            layer = {"before": module.network, "forward": module.network.gate, "backward": module.network.plain}[place]
            (layer.register_full_backward_pre_hook if place == "backward" else layer.register_forward_pre_hook)(hook)
            return module

        return train(make, "fast", training.StopAt(8), max_steps=100)

    found = {place: failing(place) for place in ("before", "forward", "backward")}
    working = Stack.directions

    def step(self, *args):
        if RANK == 1 and self._states[0]["step"] == 35:
            raise torch.linalg.LinAlgError
        return working(self, *args)

    with mock.patch.object(Stack, "directions", step):
        return found | {"step": train(student, "fast", max_steps=60), "alone": train(student, "monitor", max_steps=8)}


def tensor_parallel():
    def split(module):
        parallelize_module(
            module.network, module.device_mesh["tensor_parallel"], {"0": ColwiseParallel(), "2": RowwiseParallel()}
        )

    options = {"spread": split, "sizes": (1, WORLD), "max_steps": 3}
    found = {"auto": train(lambda: training.Student(training.perceptron([20, 8, 2], "relu")), "auto", **options)}
    try:
        train(lambda: training.Student(training.perceptron([20, 8, 2], "relu")), "fast", **options)
    except ValueError as error:
        found["fast"] = str(error)
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    model = parallelize_module(training.perceptron([20, 8, 2], "relu"), init_device_mesh("cpu", (WORLD,)), plan)
    with warnings.catch_warnings(record=True) as caught:
        hybrid = Hybrid(model, torch.optim.Adam(model.parameters()), lambda model, x: model(x).square().mean())
        hybrid.loss(torch.ones(4, 20)).backward()
    return found | {"loop": [str(one.message) for one in caught]}


def recipe():
    """The first steps of the shipped script."""
    make, path = lightning.Trainer, Path(__file__).parents[2] / "recipes/sharded.py"

    def brief(callbacks, **options):
        return make(callbacks=[*callbacks, training.StopAt(60)], limit_test_batches=1, **options | training.QUIET)

    with mock.patch("lightning.Trainer", brief):
        trainer = runpy.run_path(str(path))["trainer"]
    return trainer.callbacks[0].summary()["rotated_steps"], float(trainer.callback_metrics["test/loss"])


def main():
    torch.set_num_threads(1)
    torch.save({name: globals()[name]() for name in sys.argv[1:]}, f"rank{RANK}of{WORLD}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
