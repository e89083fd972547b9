"""What work costs on this model: counted once, and corrected only where the clock flatly disagrees."""

import statistics
import time
from collections import deque
from dataclasses import dataclass, field

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.constants import BRAKE_RATIO, BRAKE_SECONDS
from hybrid_opt.remedies.protocol import Standing

# The Trainer's loop and the loader, for one batch.
_TRAINER_SECONDS = 8e-4
# A second-order graph is several times a pass's. Above the first size, probes use a part of the batch.
_LARGE_BYTES, _PART_BYTES, _LEAST_SHARE = 2**25, 2**24, 1 / 8
REPLAYED = "replayed"
# What a step's time varies by, as a share of it. A small addition to the step is lost in that.
_JITTER = 0.25


@dataclass
class Prices:
    """In the unit of `cost.seconds`."""

    # One pass over one batch, with the kernels that training uses. None until it has been metered.
    forward: float | None = None
    update: float = 0.0
    # In that batch.
    samples: float = 128.0
    # Where a probe cannot be metered, or is made of so many small operations that this would take too long: its
    # passes cost this much more than others.
    surcharge: float | None = None
    # The part of a batch that second-order passes use.
    share: float = 1.0
    # One pass of a probe, by subspace.
    probes: dict[str, float] = field(default_factory=dict)
    # The brake's factors, by the kind of work.
    corrections: dict[str, float] = field(default_factory=dict)

    def adam_step(self, accumulation: int) -> float:
        return accumulation * ((1 + GRADIENT_PASSES) * (self.forward or 0.0) + _TRAINER_SECONDS) + self.update

    def validation(self, sizes: list[int]) -> float:
        """For batches of these sizes."""
        return (self.forward or 0.0) * sum(sizes) / (self.samples or 1.0) + (len(sizes) + 2) * _TRAINER_SECONDS

    def measure(self, objective: Objective) -> float:
        """Returns what the meter itself cost."""
        with usual_kernels():
            found = objective.measure()
        ranks = objective.ranks
        self.forward, made, unrolling = ranks.mean_of(found.seconds, found.made, found.reading.unrolling)
        self.surcharge = None if ranks.all(found.meterable) and not unrolling else unrolling
        self.update = _update(objective.params)
        # The weights' gradients are made once, whatever the batch.
        made -= sum(param.numel() * param.element_size() for param in objective.params) / (1 + GRADIENT_PASSES)
        self.share = max(_PART_BYTES / made, _LEAST_SHARE) if made > _LARGE_BYTES else 1.0
        return found.reading.overhead

    def estimate(self, params: list[Tensor], samples: int) -> None:
        """Where the loss cannot be replayed: as if every weight met every sample once."""
        size = sum(param.numel() for param in params)
        self.forward = cost.seconds(calls=10 * len(params), flops=2 * size * samples, dtype=params[0].dtype)
        self.update, self.samples = _update(params), samples


def _update(params: list[Tensor]) -> float:
    return sum(cost.seconds(calls=3, elements=7 * param.numel(), dtype=param.dtype) for param in params)


class Brake:
    """Times the work that was counted, in Adam steps. No count fits every device."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._mark = ranks, 0.0
        self._adam: deque[float] = deque(maxlen=9)
        self._step_seconds, self._steps = 0.0, 0
        # By kind: [seconds, counted work, jitter].
        self._open: dict[str, list[float]] = {}
        self._fresh: set[str] = set()

    def start(self) -> None:
        self._mark = time.perf_counter()

    def replayed(self, work: float) -> None:
        """All since the last mark."""
        self._add(REPLAYED, self._lap(), work)

    def stepped(self, steps: int, standing: Standing | None) -> None:
        """All since the last mark, in which `standing` stood in for the optimizer's update."""
        seconds = self._lap()
        if standing is None:
            self._step_seconds, self._steps = self._step_seconds + seconds, self._steps + steps
        else:
            self._add(standing.remedy, seconds - steps * self._adam_seconds, steps * standing.step, steps * _JITTER)

    def close_window(self) -> list[tuple[str, float, float]]:
        """The kinds of work that were miscounted, by what ratio, and how much was counted. The same on every rank."""
        if self._steps:
            self._adam.append(self._step_seconds / self._steps)
        self._step_seconds, self._steps, found = 0.0, 0, []
        fresh, self._fresh = sorted(self._fresh), set()
        for kind in fresh:
            own, work, jitter = self._open[kind]
            seconds, adam = self._ranks.mean_of(own, self._adam_seconds)
            if max(seconds, work * adam) >= BRAKE_SECONDS:
                del self._open[kind]
                if adam and not 1 / BRAKE_RATIO < (max(seconds, 0) / adam + jitter) / (work + jitter) < BRAKE_RATIO:
                    found.append((kind, max(seconds / adam / work, 0.05), work))
        return found

    @property
    def _adam_seconds(self) -> float:
        """0 until it is known. The first window holds compilation and other warm-up."""
        return statistics.median_low(self._adam) if len(self._adam) > 1 else 0.0

    def _add(self, kind: str, seconds: float, work: float, jitter: float = 0.0) -> None:
        if work:
            self._fresh.add(kind)
            tally = self._open.get(kind, [0.0, 0.0, 0.0])
            self._open[kind] = [old + new for old, new in zip(tally, (seconds, work, jitter), strict=True)]

    def _lap(self) -> float:
        before, self._mark = self._mark, time.perf_counter()
        return self._mark - before
