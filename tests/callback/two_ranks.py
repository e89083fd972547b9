"""Run by test_ddp.py: every scenario on two gloo ranks, in one pair of processes. Each rank saves what it saw."""

import os
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor

from hybrid_opt import HybridOptimization, SigmaSVD
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.subspaces import make_subspace
from hybrid_opt.engine.override import UpdateOverride
from hybrid_opt.engine.readings import Readings
from hybrid_opt.engine.real_step import RealStep
from hybrid_opt.tasks.splits import Rows
from tests import training, zoo
from tests.callback.test_validation import FEW, HELD_OUT, Validated, batches
from tests.oracles import dense_basis, vector


class Spy(lightning.Callback):
    """Keeps the weights after every step, and does damage once so that a rollback is due."""

    def __init__(self, damage_at):
        self.weights, self.damage_at = [], damage_at

    def on_train_batch_end(self, trainer, module, *args):
        if trainer.global_step == self.damage_at:
            for param in module.parameters():
                param.data += 10
        self.weights.append(vector(module.parameters()))


def train(make, callback, steps, *others, damage_at=None, data=None, kind=DDPStrategy, **options):
    torch.manual_seed(0)
    spy, logger = Spy(damage_at), training.Recorder()
    strategy = kind(cluster_environment=LightningEnvironment(), process_group_backend="gloo")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"max_steps": steps, "devices": 2, "strategy": strategy, "logger": logger} | options
        training.fit(make(), data or training.loader(1024), callback, spy, *others, **options)
    return {
        "weights": torch.stack(spy.weights),
        "events": [(event.step, event.kind) for event in callback.events],
        "reasons": " ".join(event.reason for event in callback.events),
        "summary": callback.summary(),
        "causes": list(map(str, callback.causes)),
        "logged": sum("hybrid/phase" in row for _, row in logger.rows),
        "warnings": sum("HybridOptimization" in str(warning.message) for warning in caught),
    }


def failing_on_rank_1(kind):
    calls = []

    def loss_fn(module, batch):
        loss = module.loss(batch)
        if module.global_rank == 0 or module.global_step != 2:
            return loss
        calls.append(1)
        if kind == "memory" or (kind == "memory in the search" and len(calls) == 3):
            raise torch.OutOfMemoryError
        return {"nan": loss * torch.nan, "none": None}.get(kind, loss)

    return loss_fn


class Saboteur(lightning.Callback):
    """From this step on, a part of the callback's own code fails on rank 1."""

    def __init__(self, owner, name, step):
        self.patch, self.step = mock.patch.object(owner, name, side_effect=ZeroDivisionError), step

    def on_train_batch_start(self, trainer, *args):
        if trainer.global_rank == 1 and trainer.global_step == self.step:
            self.patch.start()

    def on_train_end(self, *args):
        self.patch.stop()


class Overfitting(Validated):
    def val_dataloader(self):
        return Rows(*HELD_OUT).loader(100)


def masked():
    module = training.Regressor()
    module.network[0].weight.register_hook(lambda gradient: gradient * (torch.arange(5) > 0)[:, None])
    return module


class FSDPStrategy(DDPStrategy):
    """The real one needs a GPU. It is known by its name."""


def coarse_models(rank):
    found = {}
    for i, subspace in enumerate(zoo.SUBSPACES):
        torch.manual_seed(0)
        model, _ = zoo.problem()
        x, y = (part[rank::2] for part in zoo.regression(dtype=torch.float64))

        def closure(model=model, x=x, y=y):
            return torch.nn.functional.mse_loss(model(x), y)

        objective = Objective(list(model.parameters()), closure, ranks=Ranks(torch.device("cpu")))
        coarse = make_subspace(subspace, 8, None).coarse_model(objective, torch.Generator().manual_seed(0))
        SigmaSVD(model.parameters(), subspace, 8).step(closure)
        found[i] = (dense_basis(coarse), coarse.gradient, coarse.hessian, vector(model.parameters()))
    return found


def mixed_norm():
    """Of gradients of ones: 7 entries in uneven shards, 5 replicated, 3 that the ranks' parts add up to, 1 plain."""
    mesh, readings = init_device_mesh("cpu", (2,)), Readings()
    gradients = [distribute_tensor(torch.ones(size), mesh, [how]) for size, how in ((7, Shard(0)), (5, Replicate()))]
    gradients += [DTensor.from_local(torch.full((3,), 0.5), mesh, [Partial()]), torch.ones(1)]
    params = [SimpleNamespace(grad=gradient, numel=gradient.numel) for gradient in gradients]
    readings.note_gradients(params, 1.0, True, Ranks(torch.device("cpu")), plain_shards=False)
    return readings.latest(averaged=False)[1]


def least_squares(rank):
    """One Gauss-Newton step on a linear model, with half of the rows on each rank."""
    x, y = (part[rank::2] for part in zoo.regression(dtype=torch.float64))
    weight = torch.zeros(2, 6, dtype=torch.float64, requires_grad=True)
    SigmaSVD([weight], "residual").step(lambda: (torch.nn.functional.linear(x, weight) - y).square().mean())
    return weight.detach()


def main():
    torch.set_num_threads(1)
    rank, results = int(os.environ["LOCAL_RANK"]), {}
    for i, subspace in enumerate(zoo.SUBSPACES):
        results[f"subspace {i}"] = train(training.saddle, HybridOptimization("auto", subspace, 16), 50, damage_at=44)
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    results["unbroken"] = train(
        training.deep_sigmoid, HybridOptimization(record="."), -1, saver, enable_checkpointing=True, max_epochs=8
    )
    results["resumed"] = train(
        training.deep_sigmoid, HybridOptimization(), -1, max_epochs=8, ckpt_path="saved/epoch=4.ckpt"
    )
    for kind in ("nan", "none", "memory", "memory in the search"):
        results[kind] = train(training.Regressor, HybridOptimization("always", loss_fn=failing_on_rank_1(kind)), 6)
    enough, grid = training.StopAfterNewtonSteps(6), training.collocation()
    results["residual"] = train(training.stalling_physics, HybridOptimization(), 90, enough, data=grid)
    smooth = partial(training.stalling_physics, training.without_squares)
    with mock.patch("hybrid_opt.policy.stalls.SADDLES", ()):
        results["secant"] = train(smooth, HybridOptimization(), 90, enough, data=grid)
    fresh, enough = training.collocation(fresh=True, steps=600), training.StopAfterNewtonSteps(30)
    results["scout"] = train(training.Physics, HybridOptimization(patience=45), 100_000, enough, data=fresh)
    results["rotated"] = train(training.Parity, HybridOptimization(), 400, data=training.parity_loader())
    with training.early_trials():
        results["fast"] = train(training.Examined, HybridOptimization("fast"), 120, data=training.lessons(40))
    for owner, name, step in ((UpdateOverride, "_update", 43), (RealStep, "review", 5)):
        saboteur, data = Saboteur(owner, name, step), training.lessons(120)
        results[name] = train(partial(training.Student, lr=1e-4), HybridOptimization("fast"), 60, saboteur, data=data)
    results["overfitting"] = train(Overfitting, HybridOptimization("fast"), 240, data=batches(*[FEW] * 80))
    results["masked"] = train(masked, HybridOptimization("always"), 4)
    results["sharded"] = train(training.Regressor, HybridOptimization(), 12, kind=FSDPStrategy)
    results["causes"] = train(lambda: training.Regressor(lr=1e-7), HybridOptimization("monitor"), 60)
    results["norms"] = mixed_norm()
    results["least squares"] = least_squares(rank)
    results["models"] = coarse_models(rank)
    torch.save(results, f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
