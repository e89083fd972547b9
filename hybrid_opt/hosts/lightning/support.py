"""What the methods need of a Trainer. Other set-ups can only be watched."""

import inspect

from lightning.pytorch import LightningModule, Trainer

from hybrid_opt.curvature.shards import is_fully_sharded

# By name, since each exists in two packages, and some inherit from DDPStrategy.
_FSDP2 = "ModelParallelStrategy"
_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy", _FSDP2)
_UNSUPPORTED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")
_WAY = "Use one CPU or GPU, strategy='ddp', or ModelParallelStrategy with fully_shard alone"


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
