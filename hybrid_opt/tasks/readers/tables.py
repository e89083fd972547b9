"""One entry for every kind of table, told apart by content rather than by name."""

from pathlib import Path

from hybrid_opt.tasks.readers.delimited import read_delimited
from hybrid_opt.tasks.readers.files import read_lines
from hybrid_opt.tasks.readers.labels import Table
from hybrid_opt.tasks.readers.libsvm import looks_like_libsvm, read_libsvm
from hybrid_opt.tasks.readers.npz import read_npz


def read_table(path: str | Path, label: str | int | None = None) -> Table:
    """A LIBSVM, CSV or npz file. `label` is a CSV column's name, or its position from 0."""
    path = Path(path).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) == b"PK\x03\x04":
                return read_npz(path)
    lines = read_lines(path)
    named_libsvm = {".libsvm", ".svm", ".svmlight"} & set(path.suffixes)
    return read_libsvm(path, lines) if named_libsvm or looks_like_libsvm(lines) else read_delimited(path, lines, label)
