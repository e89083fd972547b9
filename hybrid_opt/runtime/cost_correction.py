"""The clock's check on the count of work."""

import statistics
import time
from collections import deque

from hybrid_opt.curvature.ranks import Ranks

REPLAYED = "replayed"
# The clock overrules the count only where no machine's noise explains the gap: this factor, over this many seconds.
_RATIO, _LEAST_SECONDS = 3.0, 2.0
# What a step's time varies by, as a share of it. A small addition to the step is lost in that.
_JITTER = 0.25


class CostCorrection:
    """Times the work that was counted, in Adam steps. No count fits every device."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._mark = ranks, 0.0
        # Enough windows for their median to pass over a pause.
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

    def stepped(self, steps: int, method: str, added: float) -> None:
        """All since the last mark, in which `method` was counted as adding `added` to each step."""
        seconds = self._lap()
        if not added:
            self._step_seconds, self._steps = self._step_seconds + seconds, self._steps + steps
        else:
            self._add(method, seconds - steps * self._adam_seconds, steps * added, steps * _JITTER)

    def close_window(self) -> list[tuple[str, float, float]]:
        """The kinds of work that were miscounted, by what ratio, and how much was counted. The same on every rank."""
        if self._steps:
            self._adam.append(self._step_seconds / self._steps)
        self._step_seconds, self._steps, found = 0.0, 0, []
        fresh, self._fresh = sorted(self._fresh), set()
        for kind in fresh:
            own, work, jitter = self._open[kind]
            seconds, adam = self._ranks.mean_of(own, self._adam_seconds)
            if max(seconds, work * adam) >= _LEAST_SECONDS:
                del self._open[kind]
                if adam and not 1 / _RATIO < (max(seconds, 0) / adam + jitter) / (work + jitter) < _RATIO:
                    # A time that is lost in the jitter must not make the work free.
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
