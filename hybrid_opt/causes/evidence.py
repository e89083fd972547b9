"""What a diagnosis measures. Gains are logarithmic, as everywhere in the policy."""

import math
from dataclasses import dataclass, field

from hybrid_opt.curvature.vitals import Vitals

# A loss that falls for this multiple of the optimizer's step shows that the step is far too short.
LONG_LINE = 1024.0
# Below this many samples, a larger batch costs next to nothing.
SMALL_BATCH = 16


@dataclass(frozen=True)
class Line:
    """The loss along the optimizer's own step, on a batch that the step was not made from.

    It starts at `start` and is `at_step` after one step. Of the multiples that were tried, `best` gave the `lowest`.
    A step `overshoots` if it clearly raises the loss, and does so by the curvature rather than by the batch's luck.
    """

    start: float
    at_step: float
    best: float
    lowest: float
    overshoots: bool


@dataclass(frozen=True)
class Look:
    """At one set of weights."""

    loss: float
    layers: list[Vitals] = field(default_factory=list)
    line: Line | None = None


@dataclass(frozen=True)
class Rounding:
    """`shift` is the change in the loss when the weights move by one rounding of `dtype`, in which they are used."""

    dtype: str
    shift: float


@dataclass(frozen=True)
class Evidence:
    now: Look = Look(math.nan)
    # At the first weights, where they are still kept.
    first: Look | None = None
    # Whether the loss has stopped falling, and the gain over a model that ignores its inputs.
    stalled: bool = False
    learnt: float = math.inf
    # The training loss at the first step, its highest finite mean since, and its constant part.
    opening: float = math.nan
    peak: float = math.nan
    floor: float = 0.0
    # The largest learning rate, and whether a schedule has lowered it.
    rate: float = math.nan
    decayed: bool = False
    # The loss that the noise of batches of `samples` keeps up. With large batches on a plateau it is not measured.
    noise: float = math.nan
    samples: int = 0
    rounding: Rounding | None = None
    # The layers that get no gradient, though the loss changes with their weights.
    cut_off: list[str] = field(default_factory=list)
    # The module that holds everything that is trained.
    home: str = ""
