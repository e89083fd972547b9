"""A `transformers.Trainer`'s answers to the engine's questions."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from hybrid_opt.hosts.loop.host import LoopHost
from hybrid_opt.runtime.clipping import Clipping
from hybrid_opt.runtime.containers import rebuilt
from hybrid_opt.runtime.host import LossFunction
from hybrid_opt.runtime.isolation import with_attributes
from hybrid_opt.runtime.replay import ReachedBackward, stop_at_backward

# Longer containers are taken for data.
_LONGEST_COPIED = 1000


class TrainerHost(LoopHost):
    """A batch is the inputs, what else `training_step` was given, and the number of batches in its step."""

    def __init__(self, trainer: Any, training_step: Callable[..., Tensor], loss_fn: LossFunction | None) -> None:
        own = loss_fn and (lambda model, batch: loss_fn(model, trainer._prepare_inputs(batch[0])))
        super().__init__(trainer.model_wrapped, [trainer.optimizer], own, trainer.state.max_steps)
        self._trainer, self._training_step = trainer, training_step

    def obstacle(self, mode: str) -> str | None:
        trainer = self._trainer
        if trainer.is_deepspeed_enabled:
            return "DeepSpeed keeps the weights and takes the steps"
        if self.is_sharded:
            return "the Trainer shards the weights"
        if trainer.args.n_gpu > 1:
            return "DataParallel runs copies of the model; launch one process for each GPU"
        return super().obstacle(mode)

    def training_loss(self, batch: Any, index: int) -> Tensor | None:
        """`training_step`, which a subclass may override, up to its backward pass."""
        inputs, others, count = batch
        try:
            with with_attributes(self._trainer, current_gradient_accumulation_steps=count):
                self._training_step(self.wrapped, inputs, *others)
        except ReachedBackward as reached:
            return self.as_mean(reached.loss, count)
        raise RuntimeError("training_step did not call accelerator.backward")

    def as_mean(self, loss: Tensor, count: int) -> Tensor:
        """The Trainer has scaled each batch's loss so that a step's add up."""
        return loss * (count / self._trainer.accelerator.gradient_accumulation_steps)

    @contextmanager
    def muted(self) -> Iterator[None]:
        with super().muted(), self.unheard(), with_attributes(self._trainer.accelerator, backward=stop_at_backward):
            yield

    @contextmanager
    def unheard(self) -> Iterator[None]:
        """No callback runs, and what a subclass counts or collects is put back."""
        trainer = self._trainer
        kept = {name: _copied(value) for name, value in vars(trainer).items() if _is_tally(value)}
        with ExitStack() as stack:
            stack.enter_context(with_attributes(trainer, **kept, log=lambda *args, **kwargs: None))
            stack.enter_context(with_attributes(trainer.callback_handler, callbacks=[]))
            stack.enter_context(with_attributes(trainer.control, **vars(trainer.control)))
            yield

    @property
    def scaler(self) -> Any:
        return self._trainer.accelerator.scaler

    @property
    def clipping(self) -> Clipping:
        return Clipping(norm=self._trainer.args.max_grad_norm or None)

    @property
    def accumulation(self) -> int:
        return self._trainer.args.gradient_accumulation_steps

    @property
    def accumulates(self) -> bool:
        return not self._trainer.accelerator.sync_gradients

    @property
    def epoch_length(self) -> float:
        loader = self._trainer.callback_handler.train_dataloader
        try:
            return len(loader)
        except TypeError:
            return super().epoch_length

    @property
    def schedules(self) -> list[tuple[Any, str | None]]:
        return [(self._trainer.lr_scheduler, "step")]

    @property
    def log_interval(self) -> int:
        return int(self._trainer.state.logging_steps)


def _is_tally(value: Any) -> bool:
    return isinstance(value, int | float) or _copied(value) is not value


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone() if value.numel() <= _LONGEST_COPIED and not value.requires_grad else value
    is_short = isinstance(value, dict | list | deque) and len(value) <= _LONGEST_COPIED
    return rebuilt(value, _copied) if is_short else value
