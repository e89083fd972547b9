"""Which runs the comparison needs. Each function takes `result`, which gives a run's row and makes it if need be."""

import json
import math
import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks import schedule
from benchmarks.ordinary.run import Run, fit

Result = Callable[[Run], dict[str, Any]]
SEEDS = 3
# Multiples of the recipe's rate. A sweep starts with the middle five.
_RATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0)
_SHARES = (0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0)


@dataclass(frozen=True)
class Outcome:
    """Medians over the seeds, and the worst loss."""

    run: Run
    loss: float
    worst: float
    seconds: float


def stored(path: Path, folder: Path, run: Run) -> dict[str, Any]:
    """A run's row, which is made if the file lacks it. A killed run may have left half a line."""
    lines = path.read_text().splitlines() if path.exists() else []
    for row in (json.loads(line) for line in lines if line.endswith("}")):
        if asdict(run).items() <= row.items():
            return row
    # In a process of its own, so that the peak memory is this run's.
    if run.workload == "large":
        with schedule.workers(1) as pool:
            row = pool.submit(fit, run, folder).result()
    else:
        row = fit(run, folder)
    with path.open("a") as file:
        file.write(json.dumps(row) + "\n")
    print(f"{run}: {row['loss']:.4g} in {row['seconds']:.1f} s", flush=True)
    return row


def outcome(result: Result, run: Run) -> Outcome:
    rows = [result(replace(run, seed=seed)) for seed in range(SEEDS)]
    losses, seconds = ([row[key] for row in rows] for key in ("loss", "seconds"))
    return Outcome(run, statistics.median(losses), max(losses), statistics.median(seconds))


def tuned(result: Result, workload: str, method: str) -> Outcome:
    """On seed 0, with the grid widened until the best rate is inside it."""
    first, last = 3, 7
    while True:
        best = min(range(first, last + 1), key=lambda i: result(Run(workload, method, _RATES[i]))["loss"])
        if first < best < last or best in (0, len(_RATES) - 1):
            return outcome(result, Run(workload, method, _RATES[best]))
        first, last = min(first, best - 1), max(last, best + 1)


def seconds_to(result: Result, workload: str, loss: float) -> float:
    """For fast mode, with the shortest plan that ends at this loss or lower."""
    plans = (outcome(result, Run(workload, "fast", share=share)) for share in _SHARES)
    return next((plan.seconds for plan in plans if plan.loss <= loss), math.inf)
