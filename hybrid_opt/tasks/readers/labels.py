"""Labels as people write them: 0/1, ±1, 1/2, measurements or words."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Table:
    """Finite features, dense or sparse, with a row for each label. Labels are numbers, or words in lower case."""

    path: Path
    features: Any
    labels: np.ndarray

    def classes(self) -> np.ndarray:
        """Each label's rank among the distinct ones, so that every way to write two classes gives 0 and 1."""
        names, codes = np.unique(self.labels, return_inverse=True)
        if len(names) < 2:
            raise ValueError(f"{self.path}: every label is {names[0]}, but there must be at least two classes.")
        if self.labels.dtype.kind == "f" and (names != names.round()).any():
            raise ValueError(
                f"{self.path}: labels such as {names[names != names.round()][0]} are measurements, not classes. "
                "If the labels are in another column, name it with the label option."
            )
        return codes

    def binary(self) -> np.ndarray:
        """0 or 1."""
        codes = self.classes()
        if codes.max() > 1:
            names = ", ".join(map(str, np.unique(self.labels)[:5]))
            raise ValueError(f"{self.path} has {codes.max() + 1} classes ({names}), but this problem takes two.")
        return codes

    def split_in_two(self) -> np.ndarray:
        """Two classes as 0 and 1. Measurements are cut at their median, as for CT slices in logistic regression."""
        measured = self.labels.dtype.kind == "f" and (self.labels != self.labels.round()).any()
        return (self.labels > np.median(self.labels)).astype(int) if measured else self.binary()

    def unit_targets(self) -> np.ndarray:
        """In [0, 1]: two classes as 0 and 1, and measurements scaled by their range unless they are inside already."""
        if self.labels.dtype.kind != "f" or len(np.unique(self.labels)) <= 2:
            return self.binary().astype(float)
        low, high = self.labels.min(), self.labels.max()
        return self.labels if low >= 0 and high <= 1 else (self.labels - low) / (high - low)


MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "-", "#n/a"}


def parse_labels(words: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
    """All numbers or all words. `place(i)` names where label i is."""
    cleaned = [unicodedata.normalize("NFKC", word).strip().casefold().removesuffix(".") for word in words]
    numbers = [to_number(word) for word in cleaned]
    mostly_numbers = 2 * sum(number is not None for number in numbers) >= len(numbers)
    for i, (word, number) in enumerate(zip(cleaned, numbers, strict=True)):
        if word in MISSING - ({"none"} if not mostly_numbers else set()):
            raise ValueError(f"{place(i)}: the label is missing. Fill it in, or remove the row.")
        if mostly_numbers and (number is None or not np.isfinite(number)):
            raise ValueError(f"{place(i)}: the label {words[i]!r} is not a finite number, though the others are.")
    return np.array(numbers if mostly_numbers else cleaned)


def to_number(word: str) -> float | None:
    try:
        # Python would read 1_000 as a number.
        return None if "_" in word else float(word)
    except ValueError:
        return None
