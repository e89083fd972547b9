"""A table's decimal mark and thousands separators, decided by the numbers that can be read in only one way."""

import re
from pathlib import Path

from hybrid_opt.tasks.readers.labels import to_number

Line = tuple[int, list[str]]

_OTHER = {",": ".", ".": ","}
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<gap>[.,'’ \u202f])\d{3}(?:(?P=gap)\d{3})*(?:(?!(?P=gap))(?P<mark>[.,])\d+)?"
)
# 1,234 and 1.234 may each be a thousand or one.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")


def is_number(cell: str) -> bool:
    """In any notation."""
    return to_number(cell.replace(",", ".")) is not None or bool(_GROUPED.fullmatch(cell))


def plain(cell: str, mark: str) -> str:
    """A number as Python writes it. Any other cell stays as it is."""
    if (match := _GROUPED.fullmatch(cell)) and match["gap"] != mark:
        cell = cell.replace(match["gap"], "")
    return cell.replace(mark, ".")


def decimal_mark(path: Path, rows: list[Line], delimiter: str) -> str:
    # By mark, then by column: the first line and cell that have it.
    sure: dict[str, dict[int, tuple[int, str]]] = {}
    unsure: dict[str, dict[int, tuple[int, str]]] = {}
    # The columns with a number such as 1,234.5 or 1,234,567.
    grouped = set()
    for number, cells in rows:
        for column, cell in enumerate(cells):
            found, mark = sure, None
            if match := _DECIMAL.fullmatch(cell):
                found, mark = unsure if _MAYBE_THOUSANDS.fullmatch(cell) else sure, match[1]
            elif match := _GROUPED.fullmatch(cell):
                mark = match["mark"] or _OTHER.get(match["gap"])
                grouped |= {column} if match["gap"] in _OTHER else set()
            if mark:
                found.setdefault(mark, {}).setdefault(column, (number, cell))
    if len(sure) == 1:
        ((mark, columns),) = sure.items()
        # Beside 1,5 in one column, 1.200 may be a slip of the hand. So may a mark that does not go with the delimiter.
        doubtful, usual = unsure.get(_OTHER[mark], {}).keys() - grouped, "," if delimiter == ";" else "."
        if not doubtful or (mark == usual and doubtful.isdisjoint(columns)):
            return mark
    seen = {mark: next(iter(places.values())) for mark, places in (unsure | sure).items()}
    if len(seen) == 2:
        (line, cell), (other_line, other) = seen[","], seen["."]
        raise ValueError(
            f"{path}: line {line} has {cell!r} and line {other_line} has {other!r}. "
            "Save the file with one decimal mark and no thousands separators."
        )
    if seen and ("," in seen or delimiter == ";"):
        line, cell = next(iter(seen.values()))
        raise ValueError(
            f"{path}, line {line}: {cell!r} could be a decimal or a number in thousands. "
            "Save the file with commas between cells, decimal points and no thousands separators."
        )
    return "."
