"""How long the Trainer means to go on."""

import math
from itertools import pairwise
from typing import Any


def rounds(trainer: Any, steps: float) -> int:
    """Lightning counts each optimizer's step. The callback counts one for all of them."""
    return math.ceil(steps / max(len(trainer.optimizers), 1))


def planned_steps(trainer: Any, step: int, batches_done: int, epoch_length: float) -> float:
    """At `step`, after so many of the epoch's batches. Infinite if the end is not known."""
    now, changes = trainer.current_epoch, _accumulations(trainer)

    def end_of(epochs: float) -> float:
        if math.inf in (epochs, epoch_length):
            return math.inf
        bounds = [now, *sorted(epoch for epoch in changes if now < epoch < epochs), max(epochs, now + 1)]
        spans = (
            (last - first) * math.ceil(epoch_length / _accumulation(trainer, first)) for first, last in pairwise(bounds)
        )
        return step - batches_done // _accumulation(trainer, now) + sum(spans)

    if now == _training_epochs(trainer) < trainer.max_epochs:
        return step
    steps = math.inf if trainer.max_steps in (-1, None) else rounds(trainer, trainer.max_steps)
    planned = min(steps, end_of(_training_epochs(trainer)))
    if trainer.should_stop and not trainer.fit_loop._can_stop_early:
        # The request stands, and is granted at the lower limits.
        least_epochs = end_of(trainer.min_epochs) if (trainer.min_epochs or 0) > trainer.current_epoch else 0
        return min(planned, max(rounds(trainer, trainer.min_steps or 0), least_epochs))
    return planned


def _accumulation(trainer: Any, epoch: float) -> int:
    """A scheduler sets the Trainer's count in a hook that may come after ours."""
    changes = _accumulations(trainer)
    return changes[max(first for first in changes if first <= epoch)] if changes else trainer.accumulate_grad_batches


def _accumulations(trainer: Any) -> dict[int, int]:
    """From each of these epochs on."""
    return next((one.scheduling for one in _callbacks(trainer, "GradientAccumulationScheduler")), {})


def _training_epochs(trainer: Any) -> float:
    """SWA adds one in which it only updates BatchNorm."""
    if trainer.max_epochs in (-1, None):
        return math.inf
    return next((one._max_epochs for one in _callbacks(trainer, "StochasticWeightAveraging")), trainer.max_epochs)


def _callbacks(trainer: Any, name: str) -> list[Any]:
    """By name, since each class exists in two packages."""
    return [one for one in trainer.callbacks if any(kind.__name__ == name for kind in type(one).__mro__)]


def timers(trainer: Any) -> list[Any]:
    """Those that set a limit."""
    return [one for one in _callbacks(trainer, "Timer") if one._duration]


def spent_share(trainer: Any) -> float | None:
    """Of `max_time`. None without one, and where the fit may run far past it: to an epoch's end, or to `min_steps`."""
    if not trainer.fit_loop._can_stop_early:
        return None
    limits = [one for one in timers(trainer) if one._interval == "step"]
    return max((one.time_elapsed() / one._duration for one in limits), default=None)


def is_last_step(trainer: Any) -> bool:
    ends_epochs = trainer.is_last_batch and trainer.current_epoch + 1 == _training_epochs(trainer)
    return 0 <= trainer.max_steps <= trainer.global_step or ends_epochs


def is_stopping(trainer: Any) -> bool:
    return bool(trainer.should_stop and trainer.fit_loop._can_stop_early)
