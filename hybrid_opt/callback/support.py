"""What the methods need of a Trainer and its optimizers. Other set-ups can only be watched."""

import inspect

import torch
from lightning.pytorch import LightningModule, Trainer

from hybrid_opt.curvature.shards import is_fully_sharded
from hybrid_opt.errors import UsageError
from hybrid_opt.runtime.optimizers import Optimizers, ascends
from hybrid_opt.solver.optimizer import SigmaSVD

# By name, since each exists in two packages, and some inherit from DDPStrategy.
_FSDP2 = "ModelParallelStrategy"
_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy", _FSDP2)
_UNSUPPORTED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")
_WAY = "Use one CPU or GPU, strategy='ddp', or ModelParallelStrategy with fully_shard alone"

SEVERAL_LOSSES = "several optimizers with several losses, as in a GAN, have no one loss to minimize"


def refusal(obstacle: str) -> UsageError:
    return UsageError(f'HybridOptimization cannot take steps here: {obstacle}. With mode="monitor" it only watches.')


def _strategy_names(trainer: Trainer) -> list[str]:
    return [cls.__name__ for cls in type(trainer.strategy).__mro__]


def is_sharded(trainer: Trainer) -> bool:
    return any(name in _SHARDED for name in _strategy_names(trainer))


def uses_fsdp2(trainer: Trainer) -> bool:
    return _FSDP2 in _strategy_names(trainer)


def strategy_obstacle(trainer: Trainer, mode: str, model: LightningModule | None = None) -> str | None:
    """The default mode watches such a run. `model` is given once it has been configured."""
    names = _strategy_names(trainer)
    if any(name in _UNSUPPORTED for name in names):
        return f"it cannot replay a step under {names[0]}. {_WAY}"
    if uses_fsdp2(trainer) and mode == "always":
        return 'sharded weights have no second derivatives. Use mode="fast" or "auto", or strategy=\'ddp\''
    if uses_fsdp2(trainer) and model and not is_fully_sharded(model):
        return f"the model is not sharded by fully_shard alone, over one mesh, as under tensor parallelism. {_WAY}"
    return None


def module_obstacle(module: LightningModule) -> str | None:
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
