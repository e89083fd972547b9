"""An experiment's result as a table and as plots."""

from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure


def table(result: dict[str, Any]) -> str:
    """Markdown, with the median over seeds at the end of each run."""
    columns = ["start", "method", "iterations", "seconds", *result["measures"]] + ["escaped"] * ("goal" in result)
    rows = [columns, ["---"] * len(columns)]
    for start, methods in result["panels"].items():
        for name, traces in methods.items():
            iterations, seconds, first, second = (median(trace[-1][i] for trace in traces) for i in range(4))
            rows.append([start, name, f"{iterations:.0f}", f"{seconds:.1f}", f"{first:.6g}", f"{second:.3g}"])
            if "goal" in result:
                rows[-1].append(f"{sum(trace[-1][2] < result['goal'] for trace in traces)} of {len(traces)}")
    lines = [result["title"], f"Data: {result['data']}", *result["notes"], ""]
    return "\n".join(lines + [f"| {' | '.join(row)} |" for row in rows])


def draw(result: dict[str, Any], path: Path) -> None:
    """Both measurements against iterations and against time, with a line for each seed."""
    panels = result["panels"]
    figure = Figure(figsize=(13, 0.9 + 2.7 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), 4, squeeze=False)
    for row, (start, methods) in zip(grid, panels.items(), strict=True):
        for axes, (y, x) in zip(row, product((2, 3), (0, 1)), strict=True):
            for colour, (name, traces) in enumerate(methods.items()):
                for seed, trace in enumerate(traces):
                    style = {"color": f"C{colour}", "alpha": 0.25 if seed else 1, "label": None if seed else name}
                    axes.plot([point[x] for point in trace], [point[y] for point in trace], **style)
            positive = all(point[y] >= 0 for traces in methods.values() for trace in traces for point in trace)
            axes.set(xlabel=("iterations", "seconds")[x], ylabel=result["measures"][y - 2], title=f"from {start}")
            axes.set(yscale="log" if positive else "linear", xscale="linear" if x else "symlog", xlim=(0, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    figure.suptitle(
        " ".join([f"{result['title']}. Data: {result['data']}.", *result["notes"]]), parse_math=False, wrap=True
    )
    figure.savefig(path, dpi=80)
