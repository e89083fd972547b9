"""What a remedy is."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from hybrid_opt.curvature.objective import Objective


@dataclass(frozen=True)
class Problem:
    """What is known of the loss when remedies are chosen. `exact` says that every batch gives the same loss."""

    exact: bool = False


@dataclass(frozen=True)
class Curvature:
    """One coarse model's spectrum. `negativity` is −λmin / max|λ| in the scaling that the step uses."""

    loss: float
    eigenvalues: list[float]
    negativity: float
    decrement: float


@dataclass(frozen=True)
class Proposal:
    """Where a step ends. If nothing is better than the current weights, there, with a `norm` of 0.

    `size` is the t of a line search, or 1.
    """

    point: Tensor
    size: float
    norm: float
    curvature: Curvature | None = None


class Remedy(Protocol):
    """`state` is a dataclass of tensors and plain data. With the generator, it is all that a step depends on."""

    name: str
    state: Any

    def applies(self, problem: Problem) -> bool: ...

    def step(self, objective: Objective) -> Proposal:
        """Leaves the weights exactly as they were, and charges its cost to the objective."""

    def retreat(self) -> None:
        """Its steps were undone, so it should take more careful ones."""
