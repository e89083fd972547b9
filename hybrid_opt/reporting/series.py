"""A run's record as curves that are short enough to draw."""

from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from hybrid_opt.reporting.record import Run

Axis = Literal["step", "seconds"]
_MOST_POINTS = 1500


def curve(run: Run, field: str, axis: Axis) -> tuple[list[float], list[float]]:
    """A long curve is averaged in bins."""
    points = np.array([(row[axis], row[field]) for row in run.rows["step"] if field in row]).reshape(-1, 2)
    if len(points) > _MOST_POINTS:
        points = np.array([part.mean(0) for part in np.array_split(points, _MOST_POINTS)])
    return points[:, 0].tolist(), points[:, 1].tolist()


def validation_curve(run: Run, axis: Axis) -> tuple[list[float], list[float]]:
    """The first metric with both "val" and "loss" in its name."""
    rows = run.rows["validation"]
    name = next((name for row in rows for name in row["metrics"] if "val" in name and "loss" in name), None)
    rows = [row for row in rows[:: 1 + len(rows) // _MOST_POINTS] if name in row["metrics"]]
    return [row[axis] for row in rows], [row["metrics"][name] for row in rows]


def sigmasvd_spans(run: Run, axis: Axis) -> list[tuple[float, float]]:
    """Each runs from the end of the row before its first SigmaSVD step to the end of its last."""
    spans, before = [], 0.0
    for sigmasvd, group in groupby(run.rows["step"], key=lambda row: row["sigmasvd"]):
        rows = list(group)
        if sigmasvd:
            spans.append((rows[0]["step"], rows[-1]["step"] + 1) if axis == "step" else (before, rows[-1]["seconds"]))
        before = rows[-1]["seconds"]
    return spans


def sigmasvd_seconds(run: Run) -> float:
    # The running total starts again at each resume.
    totals = [0.0] + [row["sigmasvd_seconds"] for row in run.rows["step"]]
    return sum(now - before if now >= before else now for before, now in pairwise(totals))
