"""Set-ups that are refused before the first step."""

import inspect

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.optim import Optimizer

from hybrid_opt.solver.optimizer import SigmaSVD

# By name, since each exists in two packages, and some inherit from DDPStrategy.
_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")
_XLA = ("XLAStrategy", "XLAFSDPStrategy", "SingleDeviceXLAStrategy")


def check_trainer(trainer: Trainer, module: LightningModule) -> None:
    ancestors = [cls.__name__ for cls in type(trainer.strategy).__mro__]
    if any(name in _SHARDED + _XLA for name in ancestors):
        raise ValueError(
            f"HybridOptimization does not support {ancestors[0]}: it needs whole parameters and eager second "
            "derivatives on every rank. Use one CPU or GPU, or strategy='ddp', or remove the callback."
        )
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        raise ValueError(
            "HybridOptimization cannot see the batches of training_step(dataloader_iter). "
            "Write training_step(batch, batch_idx) instead, or remove the callback."
        )


def sole_optimizer(trainer: Trainer) -> Optimizer:
    if (count := len(trainer.optimizers)) != 1:
        raise ValueError(
            f"HybridOptimization needs exactly one optimizer, but configure_optimizers returned {count}. "
            "Use one optimizer with several parameter groups, or remove the callback."
        )
    optimizer = trainer.optimizers[0]
    if not any(group["params"] for group in optimizer.param_groups):
        raise ValueError("HybridOptimization needs an optimizer, but configure_optimizers returned none. Return Adam.")
    if isinstance(optimizer, torch.optim.LBFGS | SigmaSVD):
        raise ValueError(
            f"HybridOptimization cannot take over from {type(optimizer).__name__}, which runs its own search. "
            "Use a first-order optimizer such as Adam, or remove the callback."
        )
    if any(p.is_complex() for group in optimizer.param_groups for p in group["params"]):
        raise ValueError("HybridOptimization needs real parameters. Store complex ones with torch.view_as_real.")
    return optimizer
