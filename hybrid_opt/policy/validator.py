"""What the guard asks of a host's validation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hybrid_opt.policy.progress import gain
from hybrid_opt.runtime.runtime import Runtime

if TYPE_CHECKING:
    from hybrid_opt.policy.validation_state import ValidationState

# For whatever reacts to a metric that stands still, such as early stopping: its best value, and the validations since.
Stoppers = list[tuple[float, int]]


class ValidationError(Exception):
    """An extra validation could not be run."""


@dataclass(frozen=True)
class Metric:
    """`sign` times its value is lower where it is better."""

    name: str
    sign: int

    def gain(self, before: float, after: float) -> float:
        """As a logarithm: of a loss's ratio, or of a share's odds. A value below zero is taken to be one already."""
        if self.sign < 0 and -1 < after < 0 and -1 < before < 0:
            return math.log(after / before * (1 + before) / (1 + after))
        if self.sign < 0:
            before, after = -after, -before
        return gain(before, after, 0.0) if min(before, after) >= 0 else before - after

    def figures(self, before: float, after: float) -> dict[str, Any]:
        """For an event's details."""
        return {"metric": self.name, "metric_before": self.sign * before, "metric_after": self.sign * after}

    def against(self, one: float, other: float) -> str:
        return f"{self.name} is {self.sign * one:.4g} against {self.sign * other:.4g}"


class Validator(ABC):
    """All values are signed, so that lower is better. One that is not `active` has no metric to protect."""

    active = False
    # Whether the user wants none, and whether their own validation is being shown earlier weights.
    is_declined = holds_still = False

    @abstractmethod
    def begin(self, runtime: Runtime, state: "ValidationState", wanted: bool) -> None: ...

    @abstractmethod
    def measure(self) -> float:
        """Of the present weights, with no side effects and the same on all ranks. NaN if there is no metric."""

    @abstractmethod
    def real_value(self) -> float:
        """Of the user's own validation, as it ends."""

    @property
    def impatient(self) -> bool:
        """Whether early stopping has used half of its patience."""
        return False

    @property
    def is_overruled(self) -> bool:
        """Whether early stopping could not end the fit yet."""
        return False

    def stoppers(self) -> Stoppers:
        return []

    def restore_stoppers(self, saved: Stoppers) -> None:  # noqa: B027
        """Those that have no entry stay as they are."""
