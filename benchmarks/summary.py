"""Trials as tables and plots."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, get_args

from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.peers import LABELS
from benchmarks.schedule import final_loss, seconds_to_solve, settings
from benchmarks.tasks import TASKS, Kind
from hybrid_opt.methods.registry import NAMES

Result, Row = dict[str, Any], dict[str, str]
# One result for each seed, by method, and that by task.
Methods = dict[str, list[Result]]
Runs = dict[str, Methods]


def speedup(hybrid: Result, adam: Result) -> float:
    """Adam's whole time over the first measured time at which the hybrid is at Adam's final loss. 0 if it never is."""
    seconds, target = adam["curve"][-1]
    return seconds / next((time for time, loss in hybrid["curve"] if loss <= target), math.inf)


def _losses(results: list[Result]) -> str:
    losses = [final_loss(result) for result in results]
    return f"{median(losses):.3g} ({max(losses):.3g})"


def _with_rate(results: list[Result]) -> str:
    return f"{_losses(results)} at {settings(results[0])}"


def _ends_above_best(results: list[Result]) -> str:
    ratios = [final_loss(result) / (min(loss for _, loss in result["curve"]) or 1.0) for result in results]
    return f"{median(ratios):.2f} ({max(ratios):.2f})"


def _callback_share(results: list[Result]) -> str:
    shares = [result["callback_seconds"] / result["curve"][-1][0] for result in results]
    return f"{median(shares):.1%} ({max(shares):.1%})"


def _peers(methods: Methods) -> str:
    return "; ".join(f"{LABELS[m]}: {_with_rate(results)}" for m, results in methods.items() if m != "hybrid") or "–"


def _precision(methods: Methods) -> Row:
    hybrid = methods["hybrid"]
    steps = {name: sum(result["summary"][f"{name}_steps"] for result in hybrid) for name in NAMES}
    used = ", ".join(name for name in sorted(steps, key=lambda name: -steps[name]) if steps[name]) or "none"
    return {
        "seconds": f"{hybrid[0]['budget']:g}",
        "Hybrid": _losses(hybrid),
        "peers": _peers(methods),
        "methods": used,
        "final over best": _ends_above_best(hybrid),
    }


def _times(results: list[Result]) -> str:
    times = [seconds_to_solve(result) for result in results]
    middle = f"{median(times):.1f}" if median(times) < math.inf else "–"
    return f"{middle} ({sum(map(math.isfinite, times))} of {len(times)})"


def _plateau(methods: Methods) -> Row:
    return {LABELS[method]: f"{_times(results)} at {settings(results[0])}" for method, results in methods.items()}


def _ablated(methods: Methods) -> Row:
    """On the same seeds."""
    if not (others := {name: results for name, results in methods.items() if name.startswith("without")}):
        return {}
    whole = methods["hybrid"][: min(map(len, others.values()))]
    score = _times if TASKS[whole[0]["task"]].solved else _losses
    without = (f"{name.removeprefix('without ')}: {score(results)}" for name, results in others.items())
    return {"with all": score(whole), "without": "; ".join(without)}


def _stalled(methods: Methods) -> Row:
    hybrid = methods["hybrid"]
    gains = [speedup(*pair) for pair in zip(hybrid, methods["adam"], strict=True)]
    return {
        "seconds": f"{hybrid[0]['budget']:g}",
        "Hybrid": _losses(hybrid),
        "peers": _peers(methods),
        "sooner than Adam": f"{median(gains):.1f}× ({min(gains):.1f}×)",
    }


def _full_batch(methods: Methods) -> Row:
    peers = {LABELS[method]: _with_rate(results) for method, results in methods.items() if method != "hybrid"}
    return {"seconds": f"{methods['hybrid'][0]['budget']:g}", "Hybrid": _losses(methods["hybrid"])} | peers


def _ordinary(methods: Methods) -> Row:
    hybrid, adam = methods["hybrid"], methods["adam"]
    return {
        "steps": f"{adam[0]['budget']:g}",
        "Hybrid": _losses(hybrid),
        "Adam": _with_rate(adam),
        "time in the callback": _callback_share(hybrid),
        "switches": str(sum(result["summary"]["switches"] for result in hybrid)),
    }


def _at_other_rates(methods: Methods) -> Row:
    return {name: _times(results) for name, results in methods.items() if name.startswith("at ")}


def _title(name: str) -> str:
    return TASKS[name].title + " (set aside)" * TASKS[name].set_aside


def _contestants(runs: Runs) -> Runs:
    return {task: {name: methods[name] for name in methods if name in LABELS} for task, methods in runs.items()}


def _table(runs: Runs, row: Callable[[Methods], Row], *kinds: Kind) -> str:
    chosen = {_title(name): row(methods) for name, methods in runs.items() if TASKS[name].kind in kinds}
    if not (rows := [{"task": title} | cells for title, cells in chosen.items() if cells]):
        return ""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(cells.values() for cells in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(everything: Runs) -> str:
    runs = _contestants(everything)
    parts = [
        _table(runs, _precision, "precision"),
        _table(runs, _plateau, "plateau"),
        _table(everything, _at_other_rates, "plateau"),
        _table(runs, _stalled, "stalled", "hostile"),
        _table(runs, _full_batch, "full batch"),
        _table(runs, _ordinary, "healthy"),
        _table(runs, _ordinary, "converged"),
        _table(everything, _ablated, *get_args(Kind)),
    ]
    return "\n".join(filter(None, parts))


def draw(runs: Runs, path: Path) -> None:
    """A line for each seed."""
    timed = {name: methods for name, methods in _contestants(runs).items() if not TASKS[name].by_steps}
    if not timed:
        return
    rows = math.ceil(len(timed) / 3)
    figure, lines = Figure(figsize=(12, 0.8 + 2.4 * rows), layout="constrained"), {}
    for i, (name, methods) in enumerate(timed.items(), 1):
        axes, kind = figure.add_subplot(rows, 3, i), TASKS[name].kind
        exact = kind in ("full batch", "precision", "plateau")
        for method, results in methods.items():
            colour = colormaps["tab20"](2 * (place := list(LABELS).index(method)) % 20 + place // 10)
            for result in results:
                (lines[LABELS[method]],) = axes.plot(*zip(*result["curve"], strict=True), color=colour, alpha=0.6)
        axes.set(
            title=_title(name),
            xlabel="seconds",
            ylabel={"full batch": "loss", "precision": "error"}.get(kind, "test loss"),
        )
        axes.set(
            **{"yscale": "log"} if exact else {"ylim": (0, 1.2 * median(v for _, v in methods["adam"][0]["curve"][:9]))}
        )
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=75)
