"""What RotatedAdam's arguments, and the same keys in a group, may be."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from torch import Tensor

Group = dict[str, Any]


def _is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _is_count(value: Any) -> bool:
    return _is_size(value) and isinstance(value, Integral)


def _is_rate(value: Any) -> bool:
    return value is None or _is_size(value.item() if isinstance(value, Tensor) and not value.ndim else value)


def _is_betas(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(_is_size(one) and one < 1 for one in value)


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "lr": (_is_rate, "a number of at least 0, or None for the natural rate"),
    "weight_decay": (_is_size, "a number of at least 0"),
    "rank": (lambda rank: rank == "auto" or _is_count(rank), '"auto", or a whole number of at least 0'),
    "total_steps": (
        lambda steps: steps is None or (_is_count(steps) and steps > 0),
        "the whole number of optimizer steps in the run, or None for no schedule",
    ),
    "betas": (_is_betas, "two numbers from 0 to below 1"),
}


def checked(given: Group) -> Group:
    """The settings that it has. NumPy's numbers become Python's, which `weights_only=True` loads."""
    found = {}
    for name in filter(given.__contains__, _RULES):
        (holds, wanted), value = _RULES[name], given[name]
        if not holds(value):
            raise ValueError(f"RotatedAdam's {name} must be {wanted}, not {value!r}.")
        found[name] = value.item() if isinstance(value, Real) and hasattr(value, "item") else value
    return found
