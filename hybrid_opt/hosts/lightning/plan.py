"""How long the Trainer means to go on."""

import math
from typing import Any


def rounds(trainer: Any, steps: float) -> int:
    """Lightning counts each optimizer's step. The callback counts one for all of them."""
    return math.ceil(steps / max(len(trainer.optimizers), 1))


def planned_steps(trainer: Any, step: int, batches_done: int, epoch_length: float) -> float:
    """At `step`, after so many of the epoch's batches. Infinite if the end is not known."""
    epoch_start, epoch_steps = step - batches_done // trainer.accumulate_grad_batches, epoch_length
    if epoch_length < math.inf:
        epoch_steps = math.ceil(epoch_length / trainer.accumulate_grad_batches)

    def end_of(epochs: float) -> float:
        return epoch_start + max(epochs - trainer.current_epoch, 1) * epoch_steps

    steps, epochs = (math.inf if limit in (-1, None) else limit for limit in (trainer.max_steps, trainer.max_epochs))
    planned = min(rounds(trainer, steps) if steps < math.inf else steps, end_of(epochs))
    if trainer.should_stop and not trainer.fit_loop._can_stop_early:
        # The request stands, and is granted at the lower limits.
        least_epochs = end_of(trainer.min_epochs) if (trainer.min_epochs or 0) > trainer.current_epoch else 0
        return min(planned, max(rounds(trainer, trainer.min_steps or 0), least_epochs))
    return planned


def timers(trainer: Any) -> list[Any]:
    """Those that set a limit. They are found by name, since the class exists in two packages."""
    found = [one for one in trainer.callbacks if any(kind.__name__ == "Timer" for kind in type(one).__mro__)]
    return [one for one in found if one._duration]


def spent_share(trainer: Any) -> float | None:
    """Of `max_time`. None without one, and where the fit may run far past it: to an epoch's end, or to `min_steps`."""
    if not trainer.fit_loop._can_stop_early:
        return None
    limits = [one for one in timers(trainer) if one._interval == "step"]
    return max((one.time_elapsed() / one._duration for one in limits), default=None)


def is_last_step(trainer: Any) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return 0 <= trainer.max_steps <= trainer.global_step or (last_epoch and trainer.is_last_batch)


def is_stopping(trainer: Any) -> bool:
    return bool(trainer.should_stop and trainer.fit_loop._can_stop_early)
