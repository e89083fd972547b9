"""Results as the tables of docs/benchmarks.md. A cell gives the median over the seeds, and their range."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from benchmarks.optimizers.tables import table
from benchmarks.ordinary.sweep import Outcome
from benchmarks.ordinary.workloads import WORKLOADS
from benchmarks.peers import LABELS
from benchmarks.schedule import final_loss, seconds_to_solve, settings
from benchmarks.tasks import TASKS


@dataclass(frozen=True)
class Race:
    """A task's results for each seed by method."""

    task: str
    methods: dict[str, list[dict[str, Any]]]


def title(name: str) -> str:
    entry = WORKLOADS.get(name) or TASKS[name]
    return entry.title + " (set aside)" * entry.set_aside


def _spread(values: Iterable[float], style: str = ".4g") -> str:
    ordered = sorted(values)
    low, middle, high = (
        f"{value:{style}}" if value < math.inf else "never" for value in (ordered[0], median(ordered), ordered[-1])
    )
    return middle + f" ({low} to {high})" * (len(ordered) > 1)


def _healthy(pairs: Sequence[Sequence[Outcome]]) -> str:
    """Each pair is the recipe without the callback, and with it."""
    rows = []
    for recipe, hybrid in pairs:
        losses = (_spread(row["loss"] for row in one.rows) for one in (recipe, hybrid))
        ratios = (own["seconds"] / plain["seconds"] for own, plain in zip(hybrid.rows, recipe.rows, strict=True))
        rows.append([title(recipe.run.workload), *losses, _spread(ratios, ".2f")])
    return table(["workload", "the recipe", "the default mode", "time over the recipe's"], rows)


def _label(race: Race, method: str) -> str:
    """A variant of the default mode has its settings in its name."""
    return f"{LABELS[method]} ({settings(race.methods[method][0])})" if method in LABELS else method


def _row(race: Race) -> list[str]:
    """The others come best first, each with the settings that its sweep chose."""
    task, budget = TASKS[race.task], race.methods["hybrid"][0]["budget"]
    scores = {
        method: list(map(seconds_to_solve if task.solved else final_loss, results))
        for method, results in race.methods.items()
    }
    own, shares = (
        scores.pop("hybrid"),
        [one["callback_seconds"] / one["curve"][-1][0] for one in race.methods["hybrid"]],
    )
    others = (
        f"{_label(race, method)}: {_spread(scores[method], '.3g')}"
        for method in sorted(scores, key=lambda method: median(scores[method]))
    )
    cost = f", {median(shares):.1%} of the time in its hooks" * task.by_steps
    return [
        title(race.task),
        f"{budget:g} {'steps' if task.by_steps else 's'}",
        _spread(own, ".3g") + cost,
        "<br>".join(others),
    ]


def tables(pairs: Sequence[Sequence[Outcome]], races: Sequence[Race]) -> str:
    """One for the workloads, and one for each kind of timed task."""
    parts = [_healthy(pairs)]
    for kind in dict.fromkeys(TASKS[race.task].kind for race in races):
        own = "the default mode: " + ("seconds to solve" if kind == "plateau" else "final score")
        rows = [_row(race) for race in races if TASKS[race.task].kind == kind]
        parts.append(table(["task", "limit", own, "the others, with their rates"], rows))
    return "\n".join(filter(None, parts))
