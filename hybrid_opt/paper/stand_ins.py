"""Generated data in place of the paper's sets. They share the originals' form, not their difficulty."""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

Data = tuple[np.ndarray | sparse.csr_array, np.ndarray]


def _classes(features: np.ndarray | sparse.csr_array, rng: np.random.Generator) -> Data:
    """From a linear model with logistic noise."""
    scores = features @ rng.normal(size=features.shape[1])
    return features, (3 * (scores - scores.mean()) / scores.std() + rng.logistic(size=len(scores)) > 0).astype(float)


def ctslices(rows: int, width: int, rng: np.random.Generator) -> Data:
    """Dense, strongly correlated features, and a target in [0, 1]."""
    mixing = rng.normal(size=(width, width)) / np.arange(1, width + 1)[:, None]
    features = np.tanh(rng.normal(size=(rows, width)) @ mixing)
    scores = features @ rng.normal(size=width)
    return features, special.expit(scores / scores.std() + 0.3 * rng.normal(size=rows))


def covtype(rows: int, width: int, rng: np.random.Generator) -> Data:
    """Ten measurements in [0, 1], and a one-hot category whose values are far from equally common."""
    odds = 1 / np.arange(1, width - 9) ** 1.5
    category = rng.choice(width - 10, rows, p=odds / odds.sum())
    return _classes(np.hstack([rng.beta(4, 4, (rows, 10)), np.eye(width - 10)[category]]), rng)


def leukemia(rows: int, width: int, rng: np.random.Generator) -> Data:
    return _classes(rng.normal(size=(rows, width)), rng)


def _words(rows: int, width: int, per_row: int, rng: np.random.Generator) -> sparse.csr_array:
    """Binary features with Zipf's frequencies."""
    columns = (np.exp(rng.uniform(0, np.log(width + 1), rows * per_row)) - 1).astype(np.int32).clip(max=width - 1)
    starts = np.arange(rows + 1, dtype=np.int32) * per_row
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(rows, width))
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


def w8t(rows: int, width: int, rng: np.random.Generator) -> Data:
    return _classes(_words(rows, width, 14, rng), rng)


def news20(rows: int, width: int, rng: np.random.Generator) -> Data:
    """Rows of unit length, with about as many words as the original's 455."""
    matrix = _words(rows, width, min(600, width), rng)
    counts = np.diff(matrix.indptr)
    matrix.data /= np.repeat(np.sqrt(counts), counts)
    return _classes(matrix, rng)


def gaussian(rows: int, width: int, rng: np.random.Generator) -> Data:
    """The paper's own recipe for log-linear regression."""
    return rng.normal(size=(rows, width)), 1 - rng.random(rows)


GENERATORS: dict[str, Callable[[int, int, np.random.Generator], Data]] = {
    generator.__name__: generator for generator in (ctslices, covtype, leukemia, w8t, news20, gaussian)
}
