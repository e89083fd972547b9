"""The run record: one JSON object a line, flushed as it is written, so that a killed run keeps it.

Each fit appends a `start` line. One that starts after step 0 continues the run before it.
"""

import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybrid_opt.causes.cause import Cause
from hybrid_opt.causes.findings import NO_CAUSE
from hybrid_opt.formats import check_format
from hybrid_opt.policy.events import ArmRecord, Event, TrialRecord

# Format 2 adds the lines "causes" and "layers", and format 3 the line "trial", two keys of "start" and a remark.
# Format 4 adds each arm's `lr`, and the winner and advice in "end".
FORMAT = 4
FILE_NAME = "record.jsonl"

Row = dict[str, Any]
LAYER_FIGURES = ("signal", "gradient", "curvature", "idle")


def record_path(record: bool | str | os.PathLike[str] | None, log_dir: str) -> Path | None:
    if not record:
        return None
    path = Path(log_dir if record is True else record).expanduser()
    return path if path.suffix == ".jsonl" or path.is_file() else path / FILE_NAME


class RecordWriter:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file() and path.stat().st_size:
            with path.open(encoding="utf-8", errors="replace") as file:
                if _parse(file.readline(10_000)).get("type") != "start":
                    raise ValueError(f"{path} exists and is not a run record. Pass another path as record.")
        self._file = path.open("a", encoding="utf-8", buffering=1)
        if self._file.tell():
            # A killed run may have left half a line.
            self._file.write("\n")

    def write(self, kind: str, row: Row) -> None:
        self._file.write(json.dumps({"type": kind, **finite(row)}) + "\n")

    def close(self) -> None:
        self._file.close()


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items() if not _is_non_finite(item)}
    return list(map(finite, value)) if isinstance(value, list) else value


def _is_non_finite(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


@dataclass
class Run:
    """`rows` holds, for each type of line between the start and the end, dicts with `step` and `seconds`."""

    name: str
    mode: str
    rows: dict[str, list[Row]] = field(default_factory=lambda: {kind: [] for kind in _FIELDS})
    finished: bool = False
    # In steps, once it has finished.
    length: int | None = None
    optimizer: str = "Adam"
    advice: str = ""

    @property
    def events(self) -> list[Event]:
        return [Event(row["step"], row["kind"], row["reason"], row["details"]) for row in self.rows["event"]]

    @property
    def trials(self) -> list[TrialRecord]:
        """A score that was not finite has been left out."""
        found = [(row, [ArmRecord(**{"score": math.inf} | arm) for arm in row["arms"]]) for row in self.rows["trial"]]
        return [TrialRecord(row["start"], arms, arms[row["winner"]]) for row, arms in found]

    @property
    def causes(self) -> list[Cause]:
        return [Cause(**cause) for row in self.rows["causes"][-1:] for cause in row["causes"]]

    @property
    def remark(self) -> str:
        """On trouble that no cause explains."""
        rows = [row for row in self.rows["causes"][-1:] if row["unexplained"] and not row["causes"]]
        return str(rows[0].get("remark", NO_CAUSE)) if rows else ""

    @property
    def seconds(self) -> float:
        return max((rows[-1]["seconds"] for rows in self.rows.values() if rows), default=0.0)

    def rewind(self, step: int, events: int | None) -> None:
        """Drop what a resumed fit is about to do again. Its checkpoint holds the first `events` of that very step."""
        later = [row for row in self.rows["event"] if row["step"] == step][events:] if isinstance(events, int) else []
        self.rows["event"] = [row for row in self.rows["event"] if row not in later]
        for kind, rows in self.rows.items():
            self.rows[kind] = [
                row for row in rows if row["step"] < step + (kind in ("validation", "event", "causes", "trial"))
            ]
        self.finished, self.length, self.advice = False, None, ""


_NUMBER = (int, float)
_FIELDS: dict[str, dict[str, Any]] = {
    "step": {"sigmasvd": bool, "sigmasvd_seconds": _NUMBER},
    "spectrum": {"eigenvalues": list},
    "validation": {"metrics": dict},
    "event": {"kind": str, "reason": str, "details": dict},
    "causes": {"causes": list, "unexplained": bool},
    "layers": {"layers": list},
    "trial": {"start": int, "arms": list, "winner": int},
}


def read_runs(path: Path) -> list[Run]:
    """The runs in a record, or in every record below a folder."""
    files = sorted(path.rglob(FILE_NAME)) if path.is_dir() else [path]
    if not files or not path.exists():
        raise FileNotFoundError(f"There is no run record at {path}. Give a run's folder, or its {FILE_NAME}.")
    return [run for file in files for run in _read_file(file)]


def _read_file(path: Path) -> list[Run]:
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), "replace")
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    rows = [(number, _parse(line)) for number, line in lines]
    if not rows or rows[0][1].get("type") != "start":
        raise ValueError(f"{path} is not a run record: it does not begin with a start line.")
    runs: list[Run] = []
    offset = 0.0
    for (number, row), (_, following) in zip(rows, [*rows[1:], (0, {"type": "start"})], strict=True):
        kind = row.get("type")
        if kind == "start":
            check_format(row.get("format"), FORMAT, f"The record {path}")
            if runs and row.get("step"):
                runs[-1].rewind(row["step"], row.get("events"))
            else:
                runs.append(
                    Run(str(row.get("name")), str(row.get("mode")), optimizer=str(row.get("optimizer", "Adam")))
                )
            offset = runs[-1].seconds
        elif kind == "end":
            runs[-1].finished, runs[-1].length = True, step if isinstance(step := row.get("step"), int) else None
            runs[-1].advice = str(row.get("advice", ""))
        elif kind in _FIELDS and _is_whole(row, _FIELDS[kind]):
            runs[-1].rows[kind].append(row | {"seconds": row["seconds"] + offset})
        elif following.get("type") != "start":
            # Only a fit's last line can have been cut short.
            raise ValueError(f"{path}, line {number}: this is not a line of a run record. Remove it to read the rest.")
    return runs


def _parse(line: str) -> Row:
    try:
        row = json.loads(line)
    except ValueError:
        return {}
    return row if isinstance(row, dict) and isinstance(row.get("type"), str) else {}


def _is_whole(row: Row, fields: dict[str, Any]) -> bool:
    wanted: dict[str, Any] = fields | {"step": int, "seconds": _NUMBER}
    if not all(isinstance(row.get(name), kind) for name, kind in wanted.items()):
        return False
    causes, layers = row.get("causes", []), row.get("layers", [])
    if not all(isinstance(part, dict) and isinstance(part.get("name"), str) for part in (*causes, *layers)):
        return False
    if any(cause.keys() != Cause.__dataclass_fields__.keys() for cause in causes):
        return False
    if row["type"] == "trial" and not (len(row["arms"]) == 2 > row["winner"] >= 0 and all(map(_is_arm, row["arms"]))):
        return False
    numbers = [
        *(layer.get(figure, 0) for layer in layers for figure in LAYER_FIGURES),
        row.get("loss", 0),
        row.get("grad_norm", 0),
        *row.get("eigenvalues", []),
        *row.get("metrics", {}).values(),
    ]
    return all(isinstance(number, _NUMBER) for number in numbers)


def _is_arm(arm: Any) -> bool:
    if not (isinstance(arm, dict) and {*arm, "score", "lr"} == ArmRecord.__dataclass_fields__.keys()):
        return False
    return all(
        isinstance(value, str if name == "method" else _NUMBER)
        for name, value in arm.items()
        if (name, value) != ("lr", None)
    )
