"""Running a method against the clock."""

import time
from collections.abc import Callable, Iterator

from hybrid_opt.curvature.objective import Closure
from hybrid_opt.solver.optimizer import SigmaSVD

# Columns: iteration, seconds, and the two measurements.
Trace = list[list[float]]


def stepping(optimizer: SigmaSVD, closure: Closure) -> Iterator[None]:
    while not optimizer.converged:
        optimizer.step(closure)
        yield


def trace(
    method: Iterator[None],
    measure: Callable[[], tuple[float, float]],
    seconds: float,
    iterations: int,
    goal: float = -float("inf"),
) -> Trace:
    """Measuring is not timed, and grows sparser as iterations add up. The iteration that overruns is kept."""
    rows, elapsed, due = [[0, 0.0, *measure()]], 0.0, 1.0
    for iteration in range(1, iterations + 1):
        started = time.perf_counter()
        stopped = next(method, True)
        elapsed += time.perf_counter() - started
        last = stopped or elapsed >= seconds or iteration == iterations
        if last or iteration >= due:
            rows.append([iteration, round(elapsed, 4), *measure()])
            due = iteration * 1.04
        if last or rows[-1][2] < goal:
            break
    return rows
