"""A plain loop's answers to the engine's questions. What the loop does not declare is observed."""

import math
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybrid_opt.hosts.loop import wrappers
from hybrid_opt.runtime.host import Host, LossFunction


class SeenScaler:
    """Stands for the user's gradient scaler, with the factor that their backward pass was seen to have."""

    def __init__(self, factor: float) -> None:
        self._factor = factor

    def get_scale(self) -> float:
        return self._factor

    def scale(self, value: Tensor) -> Tensor:
        return value * self._factor


class LoopHost(Host):
    """`loss_fn` gets the model as the user has wrapped it. The engine gets what is inside."""

    def __init__(
        self, model: nn.Module, optimizers: list[Any], loss_fn: LossFunction | None, total_steps: int | None
    ) -> None:
        super().__init__(wrappers.layers_of(model)[-1], loss_fn and (lambda _, batch: loss_fn(model, batch)))
        self.wrapped, self._optimizers = model, list(map(wrappers.inner_optimizer, optimizers))
        self.total_steps = total_steps or math.inf
        self._autocast: torch.dtype | None = None
        # What the latest backward pass multiplied the loss by.
        self._loss_factor: Tensor | None = None
        # The batches in the latest step, and those since.
        self.batches_in_step, self.batches = 1, 0

    def observe_precision(self) -> None:
        kind = self.device.type
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None

    def observe_backward(self, gradient: Tensor) -> None:
        self._loss_factor = gradient.detach()

    @property
    def optimizers(self) -> list[Optimizer]:
        return self._optimizers

    def obstacle(self, mode: str) -> str | None:
        return wrappers.obstacle(self.wrapped, mode)

    def muted(self) -> AbstractContextManager[Any]:
        stack = ExitStack()
        stack.enter_context(wrappers.without_exchanges(self.wrapped))
        stack.enter_context(wrappers.without_autocast(self.wrapped))
        return stack

    def precision(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.device.type, self.autocast_dtype, enabled=self.autocast_dtype is not None)

    @property
    def autocast_dtype(self) -> torch.dtype | None:
        return self._autocast or wrappers.autocast_dtype(self.wrapped)

    @property
    def scaler(self) -> SeenScaler | None:
        """Its scale is a power of two, and the loss may have been divided among a step's batches."""
        factor = 1.0 if self._loss_factor is None else float(self._loss_factor) * self.batches_in_step
        is_scaled = self.autocast_dtype is torch.float16 and 1 < factor < math.inf
        return SeenScaler(2.0 ** round(math.log2(factor))) if is_scaled else None

    @property
    def accumulates(self) -> bool:
        """This step is taken to have as many batches as the one before."""
        return self.batches < self.batches_in_step

    @property
    def is_sharded(self) -> bool:
        return wrappers.is_sharded(self.wrapped)

    def planned_steps(self, step: int, batches_done: int, epoch_length: float) -> float:
        return self.total_steps
