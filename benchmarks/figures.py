"""The validation loss against time, with a panel for each task and a line for each seed."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.peers import LABELS
from benchmarks.summary import Race, title
from benchmarks.tasks import TASKS

Curves = dict[str, list[dict[str, Any]]]
_COLUMNS = 3
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = {
    "hybrid": ("#0072b2", "-"),
    "fast": ("#d55e00", "-"),
    "adam": ("#7f7f7f", "-"),
    "adamw": ("#7f7f7f", "-"),
    "muon": ("#009e73", "-"),
    "soap": ("#cc79a7", "-"),
    "schedule_free": ("#e69f00", "-"),
    "adam_glorot": ("#7f7f7f", "--"),
    "lbfgs_early": ("#56b4e9", "--"),
    "lbfgs_rescaled": ("#56b4e9", "--"),
    "broyden": ("#000000", "--"),
}
_LABELS = LABELS | {"adam": LABELS["adamw"]}


def draw(races: Sequence[Race], path: Path) -> None:
    panels = {race.task: race.methods for race in races}
    columns = min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure, lines = Figure(figsize=(12, 0.9 + 2.7 * rows), layout="constrained"), {}
    for place, (name, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        for method, (colour, dashes) in reversed(_STYLES.items()):
            for result in curves.get(method, ()):
                drawn = axes.plot(*zip(*result["curve"], strict=True), color=colour, linestyle=dashes, linewidth=1.1)
                lines[_LABELS[method]] = drawn[0]
        exact = TASKS[name].kind in ("full batch", "precision", "plateau")
        axes.set(title=title(name), xlabel="seconds", ylabel="error" if exact else "validation loss", xlim=(0, None))
        axes.set(**{"yscale": "log"} if exact else {"ylim": _near_the_ends(curves)})
        axes.spines[["top", "right"]].set_visible(False)
    labels = [label for label in dict.fromkeys(_LABELS.values()) if label in lines]
    figure.legend([lines[label] for label in labels], labels, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=80)


def _near_the_ends(curves: Curves) -> tuple[float, float]:
    """The first losses would squeeze the final ones together."""
    found = [result["curve"] for results in curves.values() for result in results]
    low = min(loss for curve in found for _, loss in curve)
    high = max((curve[-1][1] for curve in found if curve[-1][1] < math.inf), default=low)
    margin = max(high - low, 0.02 * abs(low))
    return max(low - 0.1 * margin, min(low, 0)), high + 0.7 * margin
