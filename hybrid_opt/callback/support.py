"""What the callback needs of a Trainer and its optimizer. Other set-ups are refused before the first step."""

import inspect

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy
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
    if not all_params(optimizer):
        raise ValueError("HybridOptimization needs an optimizer, but configure_optimizers returned none. Return Adam.")
    if isinstance(optimizer, torch.optim.LBFGS | SigmaSVD):
        raise ValueError(
            f"HybridOptimization cannot take over from {type(optimizer).__name__}, which runs its own search. "
            "Use a first-order optimizer such as Adam, or remove the callback."
        )
    if not hasattr(optimizer, "_optimizer_step_pre_hooks"):
        raise ValueError(
            f"HybridOptimization needs step hooks, which {type(optimizer).__name__} lacks because it does not call "
            "Optimizer.__init__. Use the optimizer that it wraps, or remove the callback."
        )
    if any(group.get("maximize") for group in optimizer.param_groups):
        raise ValueError("HybridOptimization only minimizes. Negate the loss instead of passing maximize=True.")
    if any(p.is_complex() for p in all_params(optimizer)):
        raise ValueError("HybridOptimization needs real parameters. Store complex ones with torch.view_as_real.")
    return optimizer


def all_params(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def has_lazy_params(optimizer: Optimizer) -> bool:
    return any(map(is_lazy, all_params(optimizer)))


def trainable_size(optimizer: Optimizer) -> int:
    return sum(param.numel() for param in all_params(optimizer) if param.requires_grad and not is_lazy(param))


def trainable_positions(optimizer: Optimizer) -> list[int]:
    """A frozen parameter, or one whose learning rate is zero, stays put."""
    flags = [p.requires_grad and group.get("lr") != 0 for group in optimizer.param_groups for p in group["params"]]
    return [position for position, trainable in enumerate(flags) if trainable]


def coupled_decay(optimizer: Optimizer) -> dict[Tensor, float]:
    """Weight decay that is added to the gradient, and so to the loss. AdamW's is not."""
    coupled = isinstance(optimizer, torch.optim.Adam | torch.optim.SGD | torch.optim.RMSprop)
    groups = [
        g for g in optimizer.param_groups if coupled and g["weight_decay"] and not g.get("decoupled_weight_decay")
    ]
    return {param: group["weight_decay"] for group in groups for param in group["params"] if param.requires_grad}
