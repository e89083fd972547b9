"""What the user's schedulers are going to do, found on copies of them."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from torch.nn import Module
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from hybrid_opt.runtime.optimizers import rate_of

# In calls. It takes a fifth of a second to look so far ahead.
_LONGEST_WARM_UP = 10_000


def is_foreseeable(scheduler: Any) -> bool:
    return isinstance(scheduler, LRScheduler) and not isinstance(scheduler, ReduceLROnPlateau)


def coming_rates(scheduler: LRScheduler, calls: float) -> Iterator[list[float]]:
    """Each group's, after each call. They end where the schedule does."""
    optimizer, groups = object.__new__(Optimizer), scheduler.optimizer.param_groups
    vars(optimizer).update(
        param_groups=[one | {"lr": rate_of(one)} for one in groups], defaults=scheduler.optimizer.defaults
    )
    twin = _copied(scheduler, optimizer)
    # A table of rates has an end.
    with suppress(LookupError):
        for _ in range(int(min(calls, getattr(twin, "total_steps", math.inf) - twin.last_epoch - 1))):
            with warnings.catch_warnings(action="ignore"):
                twin.step()
            yield list(map(rate_of, optimizer.param_groups))


def coming_peaks(schedulers: list[tuple[Any, float]]) -> dict[int, float]:
    """By the id of each group whose schedule can be foreseen, its highest rate before that begins to fall."""
    found: dict[int, float] = {}
    for scheduler, calls in schedulers:
        if not is_foreseeable(scheduler):
            continue
        peaks = list(map(rate_of, scheduler.optimizer.param_groups))
        # A scheduler of the user's own kind may need more than a copy has.
        with suppress(Exception):
            for rates in coming_rates(scheduler, min(calls, _LONGEST_WARM_UP)):
                if max(rates) < max(peaks):
                    break
                peaks = list(map(max, peaks, rates))
            for group, peak in zip(scheduler.optimizer.param_groups, peaks, strict=True):
                found[id(group)] = max(peak, found.get(id(group), 0.0))
    return found


def _copied(value: Any, optimizer: Optimizer) -> Any:
    """Not deeply: a schedule's function may be a method of the model."""
    if isinstance(value, list):
        return [_copied(item, optimizer) for item in value]
    if not isinstance(value, LRScheduler):
        counts = callable(value) and hasattr(value, "__dict__") and not isinstance(value, Module)
        return optimizer if isinstance(value, Optimizer) else copy.copy(value) if counts else value
    twin = copy.copy(value)
    vars(twin).update({name: _copied(item, optimizer) for name, item in vars(value).items()})
    return twin
