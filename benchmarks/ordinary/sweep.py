"""Runs that are kept in a file, and taken in turns. A `Result` gives a run's row, and makes it if need be."""

import json
import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.ordinary.run import Run, fit

Result = Callable[[Run], dict[str, Any]]
SEEDS = 3


@dataclass(frozen=True)
class Outcome:
    """One row for each seed."""

    run: Run
    rows: list[dict[str, Any]]

    def median(self, key: str) -> float:
        return statistics.median(row[key] for row in self.rows)


def stored(path: Path, folder: Path, run: Run) -> dict[str, Any]:
    """A run's row, which is made if the file lacks it. A killed run may have left half a line."""
    lines = path.read_text().splitlines() if path.exists() else []
    for row in (json.loads(line) for line in lines if line.endswith("}")):
        if asdict(run).items() <= row.items():
            return row
    row = fit(run, folder)
    with path.open("a") as file:
        file.write(json.dumps(row) + "\n")
    print(f"{run}: {row['loss']:.4g} in {row['seconds']:.1f} s", flush=True)
    return row


def in_turns(result: Result, *runs: Run) -> list[Outcome]:
    """Seed by seed, so that a machine that changes its pace does so for all."""
    rows = [[result(replace(run, seed=seed)) for run in runs] for seed in range(SEEDS)]
    return [Outcome(run, list(found)) for run, found in zip(runs, zip(*rows, strict=True), strict=True)]


def beside_recipe(result: Result, workload: str) -> list[Outcome]:
    """The recipe without the callback, and with it in the default mode."""
    return in_turns(result, Run(workload, "recipe"), Run(workload, "hybrid"))
