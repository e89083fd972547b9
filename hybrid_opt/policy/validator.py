"""What the guard asks of a host's validation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hybrid_opt.runtime.runtime import Runtime

if TYPE_CHECKING:
    from hybrid_opt.policy.validation_guard import ValidationState

# For whatever reacts to a metric that stands still, such as early stopping: its best value, and the validations since.
Stoppers = list[tuple[float, int]]


class ValidationError(Exception):
    """An extra validation could not be run."""


@dataclass(frozen=True)
class Metric:
    """`sign` times its value is lower where it is better."""

    name: str
    sign: int


class Validator(ABC):
    """All values are signed, so that lower is better. One that is not `active` has no metric to protect."""

    active = False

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

    def stoppers(self) -> Stoppers:
        return []

    def restore_stoppers(self, saved: Stoppers) -> None:  # noqa: B027
        """Those that have no entry stay as they are."""
