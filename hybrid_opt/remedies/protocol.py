"""What a remedy is."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

from torch import Tensor

from hybrid_opt.curvature.objective import Objective

# Cheap iterations are taken many at a time, to spread the cost of the Trainer's own step. Ctrl-C waits for all of them.
_STRIDE_PASSES, _SCOUT_PASSES, _STRIDE_SECONDS = 96.0, 16.0, 1.0


@dataclass(frozen=True)
class Problem:
    """What is known of the loss when remedies are chosen."""

    # Whether every batch gives the same loss.
    exact: bool = False
    # What one forward pass costs, in the unit of `cost.seconds`.
    pass_seconds: float | None = None
    # The passes of one Gauss-Newton iteration. None if the loss has no squares, or their gradients are too dear.
    residual_passes: float | None = None
    # The number of trainable parameters.
    size: int = 0
    # A scout has little to spend, and must be able to use all of it.
    scouting: bool = False

    @property
    def stride(self) -> float:
        """The passes to spend on one step that is made of many iterations."""
        return min(_SCOUT_PASSES if self.scouting else _STRIDE_PASSES, _STRIDE_SECONDS / (self.pass_seconds or 1e-9))


@dataclass(frozen=True)
class Terms:
    """All that the policy knows of a remedy. Costs are in passes, until `per` turns them into Adam steps."""

    # The cost of a step, where it is known beforehand.
    step: float = 0.0
    # The cost of learning the curvature, before which its pace means nothing. 0 if every step stands alone.
    trial: float = 0.0
    # The cost of reaching its full pace, where that is more than the trial. Only then is it compared with a rival.
    learning: float = 0.0
    # The least work over which its pace is measured, since its gains come in fits and starts.
    span: float = 0.0
    # The cost of the shortest scouting trip that could show a gain. 0 if it does not scout.
    trip: float = 0.0
    # The rise of the loss, as a logarithm, that is part of its normal course.
    tolerance: float = 0.05
    # Whether a step wants a batch that the last step has not seen, rather than several batches.
    fresh_batch: bool = False

    def per(self, passes: float) -> "Terms":
        costs = ("step", "trial", "learning", "span", "trip")
        return replace(self, **{name: getattr(self, name) / passes for name in costs})


@dataclass(frozen=True)
class Standing:
    """A remedy that stands in for the optimizer's update at every step, and replays nothing.

    `step` is the work that it adds to one, and `rate` the multiple of the user's learning rate that should suit it.
    """

    remedy: str
    step: float
    rate: float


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

    `size` is the t of a line search, or 1. `exhausted` says that another step from here would find nothing either.
    """

    point: Tensor
    size: float
    norm: float
    curvature: Curvature | None = None
    exhausted: bool = False

    @classmethod
    def between(
        cls, origin: Tensor, point: Tensor | None, curvature: Curvature | None = None, exhausted: bool = False
    ) -> "Proposal":
        if point is None:
            return cls(origin, 0.0, 0.0, curvature, exhausted)
        return cls(point, 1.0, float(point.dist(origin)), curvature, exhausted)


class Remedy(Protocol):
    """`state` is a dataclass of tensors and plain data. With the generator, it is all that a step depends on."""

    name: str
    state: Any
    terms: Terms

    def applies(self, problem: Problem) -> bool: ...

    def step(self, objective: Objective) -> Proposal:
        """Leaves the weights exactly as they were, and charges its cost to the objective."""

    def retreat(self) -> None:
        """Its steps were undone, so it should take more careful ones."""
