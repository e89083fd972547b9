"""A run's record as curves that are short enough to draw."""

from itertools import groupby
from typing import Literal

import numpy as np

from hybrid_opt.reporting.record import Row, Run

Axis = Literal["step", "seconds"]
_MOST_POINTS = 1500


def curve(run: Run, field: str, axis: Axis) -> tuple[list[float], list[float]]:
    """A long curve is averaged in bins."""
    points = np.array([(row[axis], row[field]) for row in run.rows["step"] if field in row]).reshape(-1, 2)
    if len(points) > _MOST_POINTS:
        points = np.array([part.mean(0) for part in np.array_split(points, _MOST_POINTS)])
    return points[:, 0].tolist(), points[:, 1].tolist()


def validation_metric(run: Run) -> str | None:
    """The first with "val" in its name. A loss goes before the others."""
    names = (name for row in run.rows["validation"] for name in row["metrics"] if "val" in name)
    return max(names, key=lambda name: "loss" in name, default=None)


def validation_curve(run: Run, axis: Axis) -> tuple[list[float], list[float]]:
    rows, name = run.rows["validation"], validation_metric(run)
    rows = [row for row in rows[:: 1 + len(rows) // _MOST_POINTS] if name in row["metrics"]]
    return [row[axis] for row in rows], [row["metrics"][name] for row in rows]


def method_spans(run: Run, axis: Axis) -> list[tuple[str, float, float]]:
    """Each runs from the end of the row before a method's first step to the end of its last."""
    spans, before = [], 0.0
    for method, group in groupby(run.rows["step"], key=_method):
        rows = list(group)
        after = rows[-1]["step"] + 1 if axis == "step" else rows[-1]["seconds"]
        if method:
            spans.append((method, rows[0]["step"] if axis == "step" and rows[0]["sigmasvd"] else before, after))
        before = after
    return spans


def seconds_by_method(run: Run) -> dict[str, float]:
    seconds: dict[str, float] = {}
    for method, start, end in method_spans(run, "seconds"):
        seconds[method] = seconds.get(method, 0.0) + end - start
    return seconds


def _method(row: Row) -> str:
    """The oldest records do not name it."""
    return str(row.get("remedy", "SigmaSVD" * row["sigmasvd"]))
