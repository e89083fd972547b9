"""A Trainer's answers to the engine's questions."""

import inspect
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import RandomSampler

from hybrid_opt.hosts.lightning import plan, support
from hybrid_opt.hosts.lightning.step import shadowed, training_loss
from hybrid_opt.runtime.clipping import Clipping
from hybrid_opt.runtime.host import Host, LossFunction


class TrainerHost(Host):
    """`own` is the callback."""

    def __init__(self, trainer: Any, own: Any, loss_fn: LossFunction | None) -> None:
        super().__init__(trainer.lightning_module, loss_fn)
        self._trainer, self._own, self._module = trainer, own, trainer.lightning_module
        arguments = inspect.signature(self._module.training_step).parameters.values()
        self._takes_index = len(arguments) > 1 or any(one.kind is one.VAR_POSITIONAL for one in arguments)

    @property
    def optimizers(self) -> list[Optimizer]:
        return list(self._trainer.optimizers)

    @property
    def device(self) -> torch.device:
        return self._module.device

    def obstacle(self, mode: str) -> str | None:
        return support.strategy_obstacle(self._trainer, mode, self._module) or support.module_obstacle(self._module)

    @property
    def compares_layers(self) -> bool:
        return any(getattr(one, "_use_global_unstructured", False) for one in self._trainer.callbacks)

    @property
    def is_listening(self) -> bool:
        """A finder trains with callbacks of its own for a while."""
        return self._own in self._trainer.callbacks

    @property
    def shuffled_rows(self) -> int | None:
        loader = self._trainer.train_dataloader
        sampler = getattr(loader, "sampler", None)
        is_shuffled = isinstance(sampler, RandomSampler) or getattr(sampler, "shuffle", None) is True
        return getattr(loader, "batch_size", None) if is_shuffled else None

    def training_loss(self, batch: Any, index: int) -> Tensor | None:
        return training_loss(self._module, *(batch, index)[: 1 + self._takes_index])

    def muted(self) -> AbstractContextManager[Any]:
        return shadowed(self._module, "log", "log_dict")

    @property
    def prepares_batches(self) -> bool:
        """The module's own hook comes after the callback's."""
        return getattr(self._module.on_train_batch_start, "__qualname__", "") != "ModelHooks.on_train_batch_start"

    def precision(self) -> AbstractContextManager[Any]:
        return self._trainer.precision_plugin.train_step_context()

    @property
    def autocast_dtype(self) -> torch.dtype | None:
        return {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}.get(self._trainer.precision)

    @property
    def scaler(self) -> Any:
        return getattr(self._trainer.precision_plugin, "scaler", None)

    @property
    def clipping(self) -> Clipping:
        limit = self._trainer.gradient_clip_val or None
        return Clipping(value=limit) if self._trainer.gradient_clip_algorithm == "value" else Clipping(norm=limit)

    @property
    def accumulation(self) -> int | None:
        return self._trainer.accumulate_grad_batches if self._module.automatic_optimization else None

    @property
    def accumulates(self) -> bool:
        return self._module.automatic_optimization and self._trainer.fit_loop._should_accumulate()

    @property
    def may_hide_loss(self) -> bool:
        """A plain `backward()` shows it to no hook."""
        return not self._module.automatic_optimization

    @property
    def is_sharded(self) -> bool:
        return support.is_sharded(self._trainer)

    @property
    def has_plain_shards(self) -> bool:
        return not support.uses_fsdp2(self._trainer)

    @property
    def epoch_length(self) -> float:
        return self._trainer.num_training_batches

    def planned_steps(self, step: int, batches_done: int, epoch_length: float) -> float:
        return plan.planned_steps(self._trainer, step, batches_done, epoch_length)

    @property
    def is_timed(self) -> bool:
        return bool(plan.timers(self._trainer))

    def spent_share(self) -> float | None:
        return plan.spent_share(self._trainer)

    @property
    def schedules(self) -> list[tuple[Any, str | None]]:
        configs, automatic = self._trainer.lr_scheduler_configs, self._module.automatic_optimization
        return [(one.scheduler, one.interval if automatic else None) for one in configs if one.frequency == 1]

    @property
    def log_interval(self) -> int:
        return self._trainer.log_every_n_steps
