"""A schedule that is stepped on the wrong interval, or that has run down to nothing long before the end."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hybrid_opt.causes.cause import Cause
from hybrid_opt.runtime.optimizers import rate_of
from hybrid_opt.runtime.schedulers import coming_rates, is_foreseeable

INTERVAL, TOO_LOW = "schedule interval", "learning rate too low"
# As shares of the peak: what few schedules mean to reach in a quarter of a fit, and what none does in half of one.
_LOW, _SPENT = 0.02, 1e-3
# A schedule's future is worked out for this many calls.
_HORIZON = 2000
# No warm-up that is meant in epochs is shorter than the first figure and still a fault, or longer than the second.
_SHORT_WARM_UP, _LONG_WARM_UP = 10, 50


@dataclass(frozen=True)
class Course:
    """Of the fit so far, in steps. `peak` is the highest learning rate that has been seen."""

    step: int
    planned: float
    epoch_steps: float
    peak: float

    @property
    def epochs(self) -> float:
        return self.planned / self.epoch_steps if self.epoch_steps < math.inf else 1.0


def schedule_fault(scheduler: Any, interval: str | None, course: Course) -> tuple[Cause | None, bool]:
    """And whether it is worth asking again. `interval` is None where the module steps the scheduler itself."""
    if not is_foreseeable(scheduler):
        return None, False
    rate, where = _rate(scheduler.optimizer), f"the scheduler {type(scheduler).__name__}"
    initial = max(
        float(group.get("max_lr") or group.get("initial_lr") or 0) for group in scheduler.optimizer.param_groups
    )
    if interval is None and scheduler.last_epoch == 0:
        if course.step > 2 * course.epoch_steps and rate < initial / 2:
            seen = f"It has never been stepped, so the learning rate stays at {rate:.2g}."
            return Cause(TOO_LOW, where, seen, "Under manual optimization, call `self.lr_schedulers().step()`."), False
        return None, True
    each_step = interval == "step" if interval else scheduler.last_epoch > 2 * course.step / course.epoch_steps + 2
    if rate <= _LOW * course.peak and course.peak > 0:
        early = _is_early(rate, each_step, course)
        return _run_down(scheduler, where, each_step, course) if early else None, not early
    if course.epoch_steps < 2 or course.epoch_steps == math.inf:
        return None, True
    if fault := _wrong_length(scheduler, where, each_step, course):
        return fault, False
    young = course.step <= 10 and rate < initial / 2
    return _slow_warm_up(scheduler, where, course) if young and not each_step else None, True


def _is_early(rate: float, each_step: bool, course: Course) -> bool:
    """A schedule by epochs cannot be on the wrong interval, so it is given more rope."""
    if each_step and course.step <= course.planned / 4 < math.inf:
        return True
    return rate <= _SPENT * course.peak / (1 if each_step else 10) and course.step <= course.planned / 2


def _run_down(scheduler: LRScheduler, where: str, each_step: bool, course: Course) -> Cause | None:
    rate, left = _rate(scheduler.optimizer), course.planned - course.step
    if max(_future(scheduler, left if each_step else left / course.epoch_steps), default=0.0) > _LOW * course.peak:
        return None
    plan = f" of {course.planned:,.0f}" * (course.planned < math.inf)
    seen = (
        f"By step {course.step:,}{plan}, it has taken the learning rate from {course.peak:.2g} to {rate:.2g}, for good."
    )
    advice = "Let the schedule fall later."
    if each_step and course.epoch_steps >= 2:
        seen += " It is stepped at every step."
        advice = 'If the schedule counts epochs, set `"interval": "epoch"`. Otherwise let it fall later.'
    return Cause(TOO_LOW, where, seen, advice)


def _wrong_length(scheduler: LRScheduler, where: str, each_step: bool, course: Course) -> Cause | None:
    """Where a scheduler declares its length, that is the fit's, counted in the other unit."""
    last = getattr(scheduler, "_schedulers", [scheduler])[-1]
    length = next(filter(None, (getattr(last, name, 0) for name in ("T_max", "total_steps", "total_iters"))), 0)
    length += max(getattr(scheduler, "_milestones", None) or [0])
    if not (
        1 < course.epochs < math.inf
        and math.isclose(length, course.epochs if each_step else course.planned, rel_tol=0.02)
    ):
        return None
    # A short ramp of steps may have the fit's number of epochs by chance.
    if each_step and not hasattr(last, "T_max"):
        return None
    actual, meant = ("step", "epoch") if each_step else ("epoch", "step")
    seen = f"Its length of {length:,} is the fit's number of {meant}s, but it is stepped at every {actual}."
    return Cause(INTERVAL, where, seen, f'Set `"interval": "{meant}"` for this schedule.')


def _slow_warm_up(scheduler: LRScheduler, where: str, course: Course) -> Cause | None:
    rates = _future(scheduler, course.planned)
    length = next(i for i, rate in zip(count(1), rates, strict=False) if rate >= 0.9 * max(rates)) if rates else 0
    if length < max(_SHORT_WARM_UP, min(course.epochs / 2, _LONG_WARM_UP)):
        return None
    plan = f", in a fit of {course.epochs:,.0f}" * (course.epochs < math.inf)
    seen = (
        f"It is stepped once an epoch, so its warm-up takes over {length:,} epochs{plan}. The learning rate is "
        f"{_rate(scheduler.optimizer):.2g}, of {max(rates):.2g}."
    )
    return Cause(INTERVAL, where, seen, 'Set `"interval": "step"` for this schedule.')


def _future(scheduler: LRScheduler, calls: float) -> list[float]:
    """The highest rate after each call."""
    return list(map(max, coming_rates(scheduler, min(calls, _HORIZON))))


def _rate(optimizer: Optimizer) -> float:
    return max(map(rate_of, optimizer.param_groups))
