"""CSV as spreadsheets save it, through the standard library's reader."""

import csv
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from hybrid_opt.tasks.readers.labels import MISSING, Table, parse_labels, to_number
from hybrid_opt.tasks.readers.notation import Line, decimal_mark, is_number, plain

# A semicolon or a tab comes before the comma, which is then the decimal mark.
_DELIMITERS = ";\t|, "
# A row may start with #DIV/0! or a label like #1, so a comment needs its space.
_COMMENT = re.compile(r"\s*#+(\s|$)")
_FIGURES = re.compile(r"\W{0,2}\d")
# 1/s is a unit, but 1.5kg and #DIV/0! are broken values.
_VALUE = re.compile(r"#|(?!1/\D)[^\w(\[]{0,2}\d")
_TOTALS = ("total", "totals", "sum", "grand total")
_LABEL_NAMES = ("label", "labels", "target", "class", "y")
# More rows than this, with no word twice, have names and not classes.
_FEW_ROWS = 10


def read_delimited(path: Path, lines: list[str], label: str | int | None) -> Table:
    """The label is the column `label`, or else the one named like a label, the only one of words, or the last."""
    delimiter = next((candidate for candidate in _DELIMITERS if _is_regular(lines, candidate)), ",")
    try:
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not valid CSV ({error}). Look for a quote that is not closed.") from error
    header, rows = _layout(path, rows)
    # pandas and R write row numbers under an empty name.
    index = {0} if header and not header[0] and all(header[1:]) else set()
    worded = [i for i in range(len(rows[0][1])) if i not in index and _holds_classes([cells[i] for _, cells in rows])]
    target = _label_column(path, header, len(rows[0][1]), label, worded)
    columns = [i for i in range(len(rows[0][1])) if i != target and i not in index]
    mark = decimal_mark(path, rows, delimiter)

    def place(row: int, column: int) -> str:
        return f"{path}, line {rows[row][0]}, column {repr(header[column]) if header else column + 1}"

    features = np.empty((len(rows), len(columns)))
    for i, (_, cells) in enumerate(rows):
        numbers = [to_number(plain(cells[column], mark)) for column in columns]
        for column, number in zip(columns, numbers, strict=True):
            if number is None or not math.isfinite(number):
                found = f"{cells[column]!r} is not a finite number" if cells[column] else "the cell is empty"
                raise ValueError(
                    f"{place(i, column)}: {found}. Correct it or remove the row; "
                    "if this column holds the labels, name it with the label option."
                )
        features[i] = numbers
    words = [plain(cells[target], mark) for _, cells in rows]
    if words[-1].casefold() in _TOTALS and words.count(words[-1]) == 1:
        raise ValueError(f"{place(-1, target)}: a row of totals is no sample. Remove it.")
    return Table(path, features, parse_labels(words, lambda i: place(i, target)))


def _split(lines: list[str], delimiter: str) -> list[Line]:
    kept = ("" if _COMMENT.match(line) else line.strip(" ") for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(number, cells) for number, cells in rows if any(cells)]


def _is_regular(lines: list[str], delimiter: str) -> bool:
    """Whether `delimiter` cuts most of the first rows into equally many cells."""
    try:
        widths = [len(cells) for _, cells in _split(lines[:200], delimiter)]
    except csv.Error:
        return False
    counts = Counter(width for width in widths if width > 1)
    return 2 * max(counts.values(), default=0) > len(widths)


def _layout(path: Path, rows: list[Line]) -> tuple[list[str] | None, list[Line]]:
    """The header, if any, and the data rows, without the title above them or empty columns beside them."""
    start = _first_data_row(rows)
    if start is None:
        raise ValueError(f"{path} has no row of numbers. Each row needs numeric features and a label.")
    data = rows[start:]
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    used = [i for i in range(width) if any(i < len(cells) and cells[i] for _, cells in data)]
    for number, cells in data:
        if len(cells) <= used[-1] or any(cells[width:]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells, but other rows have {width}. The file may be truncated."
            )
    above = [(number, cells) for number, cells in rows[:start] if len(cells) > used[-1] and sum(map(bool, cells)) > 1]
    # Only a title may stand above the header, and units below. A broken first row must not pass for any of them.
    strays = [line for line in rows[:start] if (above and line[0] > above[0][0]) or _is_broken_row(line[1])]
    if above and strays == [rows[start - 1]] and _is_units(strays[0][1], data):
        strays = []
    if strays:
        raise ValueError(f"{path}, line {strays[0][0]}: this is neither the header nor a row of numbers. Remove it.")
    if len(used) < 2:
        raise ValueError(f"{path}, line {data[0][0]}: one column, but at least one feature and a label are needed.")
    header = above[0][1] if above else None
    if header:
        # A named column with no values is missing data, not a margin.
        used = [i for i in range(min(width, len(header))) if i in used or header[i]]
    return header and [header[i] for i in used], [(n, [(cells + [""] * width)[i] for i in used]) for n, cells in data]


def _first_data_row(rows: list[Line]) -> int | None:
    for i, (_, cells) in enumerate(rows):
        following = rows[i + 1][1] if i + 1 < len(rows) else cells
        # A title may hold a year, but it is shorter than the header below it.
        is_title = sum(map(bool, cells)) < sum(map(bool, following)) and not _is_data(following)
        if _is_data(cells) and not is_title and not (i == 0 and _counts_columns(cells)):
            return i
    return None


def _counts_columns(cells: list[str]) -> bool:
    """The header that pandas writes for unnamed columns. With fewer than four it could well be data."""
    names = cells if cells[0] else cells[1:]
    return len(names) >= 4 and names == [str(i) for i in range(len(names))]


def _is_units(cells: list[str], data: list[Line]) -> bool:
    pairs = [(cell, column) for cell, *column in zip(cells, *(row for _, row in data), strict=False) if cell not in "-"]
    if any(_VALUE.match(cell) or is_number(cell) or cell in column for cell, column in pairs):
        return False
    named = any(cell.casefold() in (*MISSING, *_LABEL_NAMES) for cell, _ in pairs)
    return not named and (not pairs or any(is_number(column[0]) for _, column in pairs))


def _holds_classes(cells: list[str]) -> bool:
    """Dates, prices and percentages are no numbers either, but start with a digit, or with a sign and one."""
    words = [cell for cell in cells if not (_FIGURES.match(cell) or is_number(cell) or cell.casefold() in MISSING)]
    return 2 * len(words) > len(cells) and (len(set(words)) < len(words) or len(words) <= _FEW_ROWS)


def _is_broken_row(cells: list[str]) -> bool:
    values = all(cell.casefold() in MISSING or is_number(cell) for cell in cells)
    return values and not _counts_columns(cells)


def _is_data(cells: list[str]) -> bool:
    """All numbers, but for one label, or mostly so: a row with a typing error must be refused, not skipped."""
    filled = [cell for cell in cells if cell]
    numbers = sum(map(is_number, filled))
    return len(filled) > 1 and 2 * numbers >= len(filled)


def _label_column(path: Path, header: list[str] | None, width: int, label: str | int | None, worded: list[int]) -> int:
    names = [name.casefold() for name in header or []]
    if isinstance(label, int):
        if not -width <= label < width:
            raise ValueError(f"{path} has {width} columns, counted from 0, so the label cannot be in column {label}.")
        return label % width
    found = [i for i, name in enumerate(names) if name in (_LABEL_NAMES if label is None else (label.casefold(),))]
    if label is not None and len(found) != 1:
        raise ValueError(f"{path} has {len(found)} columns named {label!r}. Its header is {header}.")
    if header and len(found) > 1:
        raise ValueError(
            f"{path}: any of {[header[i] for i in found]} could be the label. Name it with the label option."
        )
    is_coordinate = label is None and "x" in names and [names[i] for i in found] == ["y"]
    is_key = bool(names and worded) and names[worded[0]] in ("id", "name")
    if len(worded) == 1 and not is_key and (not found or is_coordinate):
        return worded[0]
    return found[0] if found else width - 1
