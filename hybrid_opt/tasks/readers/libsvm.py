"""LIBSVM files, `label index:value ...`, through scikit-learn's reader."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from hybrid_opt.curvature.sizes import require_memory
from hybrid_opt.tasks.readers.labels import Table, parse_labels, to_number

_PAIR = re.compile(r"\S+\s+(qid|\d+):\S")
# A step holds about this many float64 vectors of the weights' length.
_VECTORS = 16


def looks_like_libsvm(lines: list[str]) -> bool:
    sample = [line.strip() for line in lines[:200] if line.strip() and not line.lstrip().startswith("#")]
    # A row of zeros is a label alone.
    sample = [line for line in sample if to_number(line) is None]
    return 2 * sum(bool(_PAIR.match(line)) and ";" not in line for line in sample) > len(sample)


def read_libsvm(path: Path, lines: list[str]) -> Table:
    rows = [(number, parts) for number, line in enumerate(lines, 1) if (parts := line.partition("#")[0].split(None, 1))]
    if len(rows) > 1 and len(rows[0][1]) == 2 and ":" not in rows[0][1][1] and to_number(rows[0][1][0]) is None:
        rows = rows[1:]  # A title.
    if not rows:
        raise ValueError(f"{path} has only comments, and no rows.")
    for number, (label, *_) in rows:
        if ":" in label:
            raise ValueError(f"{path}, line {number}: the line starts with {label!r}, but its label must come first.")
    # The reader takes only numbers as labels, and only decimal points.
    bodies = [" ".join(parts[1:]).replace(",", ".") for _, parts in rows]
    try:
        features = _parse(bodies)
    except (ValueError, OverflowError):
        features = None
    if features is None or not np.isfinite(features.data).all() or not features.nnz:
        for (number, _), body in zip(rows, bodies, strict=True):
            _check_line(f"{path}, line {number}", body)
        raise ValueError(f"{path} has no index:value pairs.")
    widest = rows[np.searchsorted(features.indptr, features.indices.argmax(), side="right") - 1][0]
    what = f"{path}, line {widest}: an index that implies {features.shape[1]:,} features"
    require_memory(8 * _VECTORS * features.shape[1], what, "correct the index")
    labels = parse_labels([parts[0] for _, parts in rows], lambda i: f"{path}, line {rows[i][0]}")
    return Table(path, features, labels)


def _parse(bodies: list[str]) -> sparse.csr_array:
    text = "".join(f"0 {body}\n" for body in bodies)
    return sparse.csr_array(load_svmlight_file(io.BytesIO(text.encode()))[0])


def _check_line(place: str, body: str) -> None:
    """scikit-learn does not say where it failed."""
    last = -1
    for pair in body.split():
        index, _, value = pair.partition(":")
        if index == "qid":
            continue
        number = to_number(value)
        if not (index.isascii() and index.isdigit()) or number is None:
            raise ValueError(f"{place}: {pair!r} is not of the form index:value. The file may be truncated.")
        if not np.isfinite(number):
            raise ValueError(f"{place}: the value in {pair!r} is not finite. Correct it, or remove the row.")
        if len(index) > 10 or int(index) >= 2**31:
            raise ValueError(f"{place}: the index {index} implies an impossible number of features. Correct it.")
        if int(index) <= last:
            raise ValueError(f"{place}: index {index} follows {last}, but indices must rise along a line.")
        last = int(index)
