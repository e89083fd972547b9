"""Trials as tables and plots."""

import math
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from benchmarks.peers import LABELS
from benchmarks.schedule import final_loss
from benchmarks.tasks import TASKS
from hybrid_opt.remedies.choice import NAMES

_FULL_BATCH = ("hybrid", "adam", "soap", "lbfgs", "lbfgs_rescaled")
# By task, then by method: one result for each seed.
Runs = dict[str, dict[str, list[dict[str, Any]]]]


def speedup(hybrid: dict[str, Any], adam: dict[str, Any]) -> float:
    """Adam's whole time over the first measured time at which the hybrid is at Adam's final loss. 0 if it never is."""
    seconds, target = adam["curve"][-1]
    return seconds / next((time for time, loss in hybrid["curve"] if loss <= target), math.inf)


def _losses(results: list[dict[str, Any]]) -> str:
    losses = [final_loss(result) for result in results]
    return f"{median(losses):.3g} ({max(losses):.3g})"


def _with_rate(results: list[dict[str, Any]] | None) -> str:
    return f"{_losses(results)} at {results[0]['lr']:g}" if results else "–"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)) if rows else ""


def _precision_row(name: str, methods: dict[str, list[dict[str, Any]]]) -> list[str]:
    hybrid = methods["hybrid"]
    peers = "; ".join(f"{LABELS[m]}: {_with_rate(results)}" for m, results in methods.items() if m != "hybrid")
    share = median(result["callback_seconds"] / result["curve"][-1][0] for result in hybrid)
    steps = {remedy: sum(result["summary"][f"{remedy}_steps"] for result in hybrid) for remedy in NAMES}
    remedy = max(steps, key=steps.__getitem__) if any(steps.values()) else "none"
    return [TASKS[name].title, f"{hybrid[0]['budget']:g}", _losses(hybrid), peers or "–", f"{share:.1%}", remedy]


def tables(runs: Runs) -> str:
    stalled, full, healthy, precise = [], [], [], []
    for name, methods in runs.items():
        if TASKS[name].kind == "precision":
            precise.append(_precision_row(name, methods))
            continue
        task, hybrid, adam = TASKS[name], methods["hybrid"], methods["adam"]
        pairs, budget = list(zip(hybrid, adam, strict=True)), f"{adam[0]['budget']:g}"
        if task.kind == "healthy":
            ratios = [ours["curve"][-1][0] / theirs["curve"][-1][0] for ours, theirs in pairs]
            shares = [result["callback_seconds"] / result["curve"][-1][0] for result in hybrid]
            times = [f"{median(ratios):.3f} ({min(ratios):.3f} to {max(ratios):.3f})"]
            times.append(f"{median(shares):.1%} ({max(shares):.1%})")
            switches = str(sum(result["summary"]["switches"] for result in hybrid))
            healthy.append([task.title, budget, _losses(hybrid), _with_rate(adam), *times, switches])
        elif task.kind == "full batch":
            full.append([task.title, budget, _losses(hybrid), *(_with_rate(methods[m]) for m in _FULL_BATCH[1:])])
        else:
            gains = [speedup(*pair) for pair in pairs]
            cells = [_losses(hybrid), _with_rate(adam), _with_rate(methods.get("soap"))]
            stalled.append([task.title, budget, *cells, f"{median(gains):.1f}× ({min(gains):.1f}×)"])
    parts = [
        _table(["task", "seconds", "Hybrid", "peers", "time in the callback", "most used remedy"], precise),
        _table(["task", "seconds", "Hybrid", "Adam", "SOAP", "sooner than Adam"], stalled),
        _table(["task", "seconds", *(LABELS[method] for method in _FULL_BATCH)], full),
        _table(["task", "steps", "Hybrid", "Adam", "time over Adam's", "time in the callback", "switches"], healthy),
    ]
    return "\n".join(filter(None, parts))


def draw(runs: Runs, path: Path) -> None:
    """A line for each seed."""
    timed = {name: methods for name, methods in runs.items() if TASKS[name].kind != "healthy"}
    if not timed:
        return
    rows = math.ceil(len(timed) / 2)
    figure, lines = Figure(figsize=(10, 0.5 + 2.7 * rows), layout="constrained"), {}
    for i, (name, methods) in enumerate(timed.items(), 1):
        axes, kind = figure.add_subplot(rows, 2, i), TASKS[name].kind
        exact = kind in ("full batch", "precision")
        for method, results in methods.items():
            colour = f"C{list(LABELS).index(method)}"
            for result in results:
                (lines[LABELS[method]],) = axes.plot(*zip(*result["curve"], strict=True), color=colour, alpha=0.6)
        axes.set(
            title=TASKS[name].title,
            xlabel="seconds",
            ylabel={"full batch": "loss", "precision": "error"}.get(kind, "test loss"),
        )
        axes.set(
            **{"yscale": "log"} if exact else {"ylim": (0, 1.2 * median(v for _, v in methods["adam"][0]["curve"][:9]))}
        )
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)
