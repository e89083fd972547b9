"""What the methods need of a Trainer and its optimizers. Other set-ups can only be watched."""

import inspect

import torch
from lightning.pytorch import LightningModule, Trainer

from hybrid_opt.errors import UsageError
from hybrid_opt.runtime.optimizers import Optimizers, ascends
from hybrid_opt.solver.optimizer import SigmaSVD

# By name, since each exists in two packages, and some inherit from DDPStrategy.
_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAFSDPStrategy")
_XLA = ("XLAStrategy", "SingleDeviceXLAStrategy")

SEVERAL_LOSSES = "several optimizers with several losses, as in a GAN, have no one loss to minimize"


def refusal(obstacle: str) -> UsageError:
    return UsageError(f'HybridOptimization cannot take steps here: {obstacle}. With mode="monitor" it only watches.')


def is_sharded(trainer: Trainer) -> bool:
    return any(cls.__name__ in _SHARDED for cls in type(trainer.strategy).__mro__)


def holds_plain_shards(trainer: Trainer) -> bool:
    """Under the other sharded strategy, a shard is a DTensor and a plain tensor is whole."""
    return not any(cls.__name__ == "ModelParallelStrategy" for cls in type(trainer.strategy).__mro__)


def trainer_obstacle(trainer: Trainer, module: LightningModule) -> str | None:
    ancestors = [cls.__name__ for cls in type(trainer.strategy).__mro__]
    if any(name in _SHARDED + _XLA for name in ancestors):
        return (
            f"it needs whole parameters and eager second derivatives on every rank, which {ancestors[0]} does not "
            "give. Use one CPU or GPU, or strategy='ddp'"
        )
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        return "it cannot see the batches of training_step(dataloader_iter). Write training_step(batch, batch_idx)"
    return None


def optimizer_obstacle(optimizers: Optimizers) -> str | None:
    if not (params := optimizers.params):
        return "it needs an optimizer, but configure_optimizers returned none. Return Adam"
    for member in optimizers.members:
        if isinstance(member, torch.optim.LBFGS | SigmaSVD):
            return f"{type(member).__name__} runs its own search. Use a first-order optimizer such as Adam"
    if all(map(ascends, optimizers.groups)):
        return "it only minimizes. Negate the loss instead of passing maximize=True"
    if len(set(params)) < len(params) and len(optimizers.members) > 1:
        return "two optimizers share a parameter. Give each its own, or use one optimizer with several parameter groups"
    return None


def hookless(optimizers: Optimizers) -> str | None:
    """Wrappers such as Lookahead often skip `Optimizer.__init__`, and then no step hook ever runs."""
    for member in optimizers.members:
        if not (hasattr(member, "_optimizer_step_pre_hooks") and getattr(type(member).step, "hooked", False)):
            return f"{type(member).__name__} has no step hooks, and may keep its own copy of the weights"
    return None
