"""What the engine asks of a training loop. The defaults are those of a plain one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybrid_opt.runtime.clipping import Clipping

LossFunction = Callable[[Any, Any], Tensor]


class Host(ABC):
    """Without a `loss_fn`, it must have a `training_loss`."""

    def __init__(self, model: nn.Module, loss_fn: LossFunction | None) -> None:
        self.model, self.loss_fn = model, loss_fn

    @property
    @abstractmethod
    def optimizers(self) -> list[Optimizer]: ...

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def obstacle(self, mode: str) -> str | None:
        """Why this set-up can only be watched."""
        return None

    @property
    def compares_layers(self) -> bool:
        """Whether weights of different layers are known to be ranked by their size, as in global pruning."""
        return False

    @property
    def is_listening(self) -> bool:
        """Whether the steps are those of the fit, and not of a finder inside it."""
        return True

    @property
    def shuffled_rows(self) -> int | None:
        """The batch size, where the loader is known to draw its samples at random."""
        return None

    # Replays

    def training_loss(self, batch: Any, index: int) -> Tensor | None:
        """None for a batch that is skipped."""
        raise NotImplementedError

    def muted(self) -> AbstractContextManager[Any]:
        """Around a replay, in which nothing may be logged, saved or stepped."""
        return nullcontext()

    @property
    def prepares_batches(self) -> bool:
        """Whether the loss may need something that the loop only sets during its first batch."""
        return False

    # The real step

    def precision(self) -> AbstractContextManager[Any]:
        return nullcontext()

    @property
    def autocast_dtype(self) -> torch.dtype | None:
        return None

    @property
    def scaler(self) -> Any:
        """The gradient scaler, if there is one."""
        return None

    @property
    def clipping(self) -> Clipping:
        """As far as the host knows of it."""
        return Clipping()

    @property
    def accumulation(self) -> int | None:
        """The batches in a step. None where the user's own code decides."""
        return None

    @property
    def accumulates(self) -> bool:
        """Whether another batch is known to come before the next step."""
        return False

    @property
    def may_hide_loss(self) -> bool:
        """Whether a step may be taken without the engine being shown its loss."""
        return False

    @property
    def is_sharded(self) -> bool:
        """Whether each rank holds only a part of the gradient."""
        return False

    @property
    def has_plain_shards(self) -> bool:
        """Whether those parts look like whole tensors."""
        return False

    # The plan

    @property
    def epoch_length(self) -> float:
        """In batches."""
        return math.inf

    @abstractmethod
    def planned_steps(self, step: int, batches_done: int, epoch_length: float) -> float:
        """At `step`, after so many of the epoch's batches. Infinite if the end is not known."""

    @property
    def is_timed(self) -> bool:
        """Whether the clock may end the fit."""
        return False

    def spent_share(self) -> float | None:
        """Of the time limit, where that can be relied on."""
        return None

    @property
    def schedules(self) -> list[tuple[Any, str | None]]:
        """Each scheduler, with "step" or "epoch" where it is known when that steps."""
        return []

    @property
    def log_interval(self) -> int:
        """In steps."""
        return 50
