"""Bounded searches. The loss is infinite outside its domain, and such a point is never accepted."""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

# 0.7¹⁵⁰ is 6e-24: enough to come back from a step divided by the floor ν.
_MOST_BACKTRACKS = 150
# The constants of the strong Wolfe conditions.
_SUFFICIENT, _FLATTENED = 1e-4, 0.9
# Of corrections: the failures in a row that end them, and how many an accelerator makes between two looks.
_MOST_FAILURES, _UNCHECKED = 5, 16


class Found(NamedTuple):
    argument: float
    value: float


def armijo(value: Callable[[float], float], start: float, slope: float, alpha: float, beta: float) -> Found | None:
    """The first t of 1, β, β², ... with value(t) ≤ start + α·t·slope."""
    size = 1.0
    for _ in range(_MOST_BACKTRACKS):
        if (found := value(size)) <= start + alpha * size * slope:
            return Found(size, found)
        if found == start and start + size * slope == start:
            break
        size *= beta
    return None


def descend(
    value: Callable[[float], float], start: float, first: float, safer: float, tries: int, greedy: bool = True
) -> Found | None:
    """Walk the grid first·saferᵏ to a value below `start` and, if `greedy`, on to a local minimum."""
    best = Found(first, value(first))
    factors = [1 / safer, safer] if best.value < start else [safer]
    while not best.value < start:
        if (tries := tries - 1) == 0:
            return None
        best = Found(best.argument * safer, value(best.argument * safer))
    for factor in factors if greedy else ():
        before = best
        for _ in range(tries):
            if not (found := value(best.argument * factor)) < best.value:
                break
            best = Found(best.argument * factor, found)
        if best is not before:
            break
    return best


def refine(
    slope: Callable[[Tensor], tuple[Tensor, Tensor]], point: Tensor, inverse: Tensor, iterations: int
) -> tuple[Tensor, float]:
    """BFGS from `point`, starting with the inverse Hessian `inverse`.

    A straight step leaves the floor of a curved valley. These corrections follow it, and each costs one gradient
    where a new coarse model costs N products. They branch on the device, so that an accelerator is seldom waited for.
    """
    value, gradient = slope(point)
    step, failures, taken = -inverse @ gradient, torch.zeros_like(value), torch.zeros_like(value)
    going = value.isfinite()
    for trial in count():
        if trial % (1 if point.device.type == "cpu" else _UNCHECKED) == 0 and not going:
            break
        new_value, new_gradient = slope(point + step)
        lower, change = going & (new_value < value), new_gradient - gradient
        curvature, image = step @ change, inverse @ change
        cross = torch.outer(step, (1 + change @ image / curvature) / 2 * step - image)
        inverse = (inverse + (cross + cross.T) / curvature).where(lower & (curvature > 0), inverse)
        point, value = (point + step).where(lower, point), new_value.where(lower, value)
        gradient = new_gradient.where(lower, gradient)
        step = (-inverse @ gradient).where(lower, step / 3)
        failures, taken = (failures + 1) * ~lower, taken + lower
        going &= (failures < _MOST_FAILURES) & (taken < iterations)
    return point, float(value)


class Sloped(NamedTuple):
    length: float
    value: float
    slope: float
    gradient: Tensor


def wolfe(along: Callable[[float], Sloped], start: Sloped, tries: int = 12) -> Sloped | None:
    """A length from 1 that lowers the loss and flattens its slope, or failing that the lowest point found."""
    low, high, length = start, None, 1.0
    for _ in range(tries):
        trial = along(length)
        if not trial.value < min(low.value, start.value + _SUFFICIENT * length * start.slope):
            high = trial
        elif abs(trial.slope) <= -_FLATTENED * start.slope:
            return trial
        else:
            turned = trial.slope * (trial.length - low.length) >= 0
            low, high = trial, low if turned else high
        length = 4 * length if high is None else _between(low, high)
    return None if low is start else low


def _between(low: Sloped, high: Sloped) -> float:
    """The minimum of the cubic through both ends, kept away from them."""
    width = high.length - low.length
    first, last, rise = low.slope * width, high.slope * width, high.value - low.value
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    discriminant = square * square - 3 * cube * first
    divisor = square + math.sqrt(discriminant) if 0 <= discriminant < math.inf else 0.0
    return low.length + width * min(max(-first / divisor if divisor > 0 else 0.0, 0.05), 0.9)
