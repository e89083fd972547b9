"""Results as the tables of docs/benchmarks.md. A cell gives the median over the seeds, and their range."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from benchmarks.ordinary.peers import PEERS
from benchmarks.ordinary.sweep import Comparison, Outcome
from benchmarks.ordinary.workloads import WORKLOADS
from benchmarks.peers import LABELS
from benchmarks.schedule import final_loss, seconds_to_solve, settings
from benchmarks.tasks import TASKS

Row = dict[str, str]
_NONE = "–"


@dataclass(frozen=True)
class Race:
    """A task's results for each seed by method, and the number of runs that tuned each peer."""

    task: str
    methods: dict[str, list[dict[str, Any]]]
    sweeps: dict[str, int]


def title(name: str) -> str:
    entry = WORKLOADS.get(name) or TASKS[name]
    return entry.title + " (set aside)" * entry.set_aside


def _spread(values: Iterable[float], style: str = ".4g") -> str:
    ordered = sorted(values)
    low, middle, high = (
        f"{value:{style}}" if value < math.inf else "never" for value in (ordered[0], median(ordered), ordered[-1])
    )
    return middle + f" ({low} to {high})" * (len(ordered) > 1)


def _loss(found: Outcome) -> str:
    return _spread(row["loss"] for row in found.rows) + f" at {found.run.rate:g}×" * (found.run.method in PEERS)


def _losses(comparison: Comparison) -> Row:
    found = comparison.at_equal_steps
    methods = ("recipe", "hybrid", "fast", *PEERS)
    return {LABELS[method]: _loss(found[method]) if method in found else _NONE for method in methods}


def _times(comparison: Comparison) -> Row:
    """As multiples of the recipe's time on the same seed."""
    found, recipe = comparison.at_equal_steps, comparison.at_equal_steps["recipe"]

    def ratios(outcome: Outcome) -> list[float]:
        return [row["seconds"] / base["seconds"] for row, base in zip(outcome.rows, recipe.rows, strict=True)]

    row = {"The recipe, seconds": f"{recipe.median('seconds'):.1f}"}
    row |= {LABELS[mode]: _spread(ratios(found[mode]), ".2f") for mode in ("hybrid", "fast")}
    for method in PEERS:
        sweep = sum(run["seconds"] for run in comparison.sweeps.get(method, ())) / recipe.median("seconds")
        row[LABELS[method]] = f"{median(ratios(found[method])):.2f}; sweep {sweep:.1f}" if sweep else _NONE
    return row


def _sooner(comparison: Comparison) -> Row:
    found, row = comparison.at_equal_steps, {}
    for goal, plan in comparison.to_reach.items():
        cell = plan and f"{plan.median('seconds') / found[goal].median('seconds'):.2f}, with {plan.run.share:.0%}"
        row["Time to the recipe's loss" if goal == "recipe" else "To the best AdamW's"] = cell or "never"
    for outcome in comparison.mistuned:
        change = outcome.median("loss") / found["fast"].median("loss") - 1
        row[f"Loss from {outcome.run.rate:g} times the rate"] = f"{change:+.1%}"
    return row


def _memory(comparison: Comparison) -> Row:
    """Only the large workload has a process to itself."""
    found = comparison.at_equal_steps.items() if comparison.workload == "large" else ()
    return {
        f"{LABELS[method]}, peak MB": f"{runs.median('megabytes')}; last quarter {runs.median('late_megabytes')}"
        for method, runs in found
    }


def _table(rows: Sequence[Row]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)] if rows else []
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _by_workload(comparisons: Sequence[Comparison], cells: Callable[[Comparison], Row]) -> str:
    return _table([{"workload": title(one.workload)} | cells(one) for one in comparisons if cells(one)])


def _by_method(race: Race) -> str:
    task, first = TASKS[race.task], race.methods["hybrid"][0]
    score, column = (seconds_to_solve, "seconds to solve") if task.solved else (final_loss, "final score")
    rows = []
    for method, results in race.methods.items():
        shares = [result["callback_seconds"] / result["curve"][-1][0] for result in results if "summary" in result]
        rows.append(
            {f"{title(race.task)}, {first['budget']:g} {'steps' if task.by_steps else 's'}": LABELS.get(method, method)}
            | {column: _spread(map(score, results), ".3g"), "rate": settings(results[0])}
            | {"runs in its sweep": str(runs) if (runs := race.sweeps.get(method, 1)) > 1 else _NONE}
            | ({"time in the callback": _spread(shares, ".1%") if shares else _NONE} if task.by_steps else {})
        )
    return _table(rows)


def tables(comparisons: Sequence[Comparison], races: Sequence[Race]) -> str:
    parts = [_by_workload(comparisons, cells) for cells in (_losses, _times, _sooner, _memory)]
    return "\n".join(filter(None, [*parts, *map(_by_method, races)]))
