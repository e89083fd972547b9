"""The paper's four problems. Each is f(x) = Σᵢ φ(aᵢ'x, bᵢ) + ridge·‖x‖²/2, so its derivatives have a closed form:

    ∇f = A'φ′ + ridge·x        ∇²f[S, S] = A[:, S]'·diag(φ″)·A[:, S] + ridge·I

A problem is its own closure: `SigmaSVD([problem.x]).step(problem)`.
"""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional


class Design:
    """The data matrix A, dense or sparse, in float64 on the CPU."""

    def __init__(self, matrix: Any) -> None:
        self.is_sparse = sparse.issparse(matrix)
        self.matrix: Any = sparse.csr_array(matrix, dtype=float) if self.is_sparse else torch.as_tensor(matrix).double()
        if self.matrix.ndim != 2 or not np.isfinite(self.matrix.data if self.is_sparse else self.matrix.numpy()).all():
            raise ValueError("the features must be a matrix of finite numbers, with a row for each sample")
        self.shape: tuple[int, ...] = tuple(self.matrix.shape)

    def times(self, columns: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.matrix.T if transposed else self.matrix
        return torch.from_numpy(matrix @ columns.numpy()) if self.is_sparse else matrix @ columns

    def weighted_gram(self, indices: Tensor, weights: Tensor) -> Tensor:
        if not self.is_sparse:
            columns = self.matrix.index_select(1, indices)
            return columns.T @ (weights[:, None] * columns)
        columns = self._by_column[:, indices.numpy()]
        return torch.from_numpy((columns.T @ (sparse.diags_array(weights.numpy()) @ columns)).toarray())

    def rows(self, indices: Tensor) -> "Design":
        return Design(self.matrix[indices.numpy() if self.is_sparse else indices])

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()


class Problem(ABC):
    """`x` is the parameter, and starts at zero."""

    unbounded = False

    def __init__(self, features: Any, targets: Any, weight: float, ridge: float) -> None:
        self.design, self.targets = Design(features), torch.as_tensor(targets).double()
        if self.targets.shape != self.design.shape[:1] or not self.targets.isfinite().all():
            raise ValueError(f"there must be one finite target for each of the {self.design.shape[0]} rows")
        if not (weight > 0 and ridge >= 0):
            raise ValueError("the regularization must be positive")
        self.weight, self.ridge = weight, ridge
        self.x = torch.zeros(self.design.shape[1], dtype=torch.float64, requires_grad=True)

    @abstractmethod
    def losses(self, z: Tensor) -> Tensor:
        """φ for each sample, before `weight`."""

    @abstractmethod
    def slopes_and_bends(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """φ′ and φ″."""

    def __call__(self) -> Tensor:
        return self.value(self.x.detach())

    def value(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        total = self.weight * self.losses(self.design.times(x) if z is None else z).sum()
        return total + self.ridge / 2 * (x @ x)

    def closed_form(self) -> "Expansion":
        return Expansion(self, self.x.detach())

    def sample(self, rows: Tensor) -> "Problem":
        """An unbiased estimate from some of the rows. It shares `x`."""
        part = copy.copy(self)
        part.design, part.targets = self.design.rows(rows), self.targets[rows]
        part.weight = self.weight * len(self.targets) / len(rows)
        return part


class Expansion:
    """A problem's derivatives at one point."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self._design, self._ridge = problem.design, problem.ridge
        z = self._design.times(x)
        slopes, bends = problem.slopes_and_bends(z)
        self._bends = problem.weight * bends
        self.loss = problem.value(x, z)
        self.gradient = self._design.times(problem.weight * slopes, transposed=True) + self._ridge * x
        self.chunk = max(1, 2**23 // max(self._design.shape))

    def block(self, indices: Tensor) -> Tensor:
        return self._design.weighted_gram(indices, self._bends) + self._ridge * (indices[:, None] == indices).double()

    def products(self, vectors: Tensor) -> Tensor:
        inner = self._bends[:, None] * self._design.times(vectors.T)
        return self._design.times(inner, transposed=True).T + self._ridge * vectors


def _signs(labels: Any) -> Tensor:
    values = torch.as_tensor(labels).double()
    if len(values.unique()) != 2:
        raise ValueError(f"the labels must take two values, but take {len(values.unique())}")
    return (values == values.max()) * 2.0 - 1


class LeastSquares(Problem):
    """The mean of (b − sigmoid(a'x))², for targets b in [0, 1]. Not convex."""

    def __init__(self, features: Any, targets: Any) -> None:
        super().__init__(features, targets, 1 / len(targets), 0.0)
        if self.targets.min() < 0 or self.targets.max() > 1:
            raise ValueError("a sigmoid can only fit targets in [0, 1]; scale them, or map two classes to 0 and 1")

    def losses(self, z: Tensor) -> Tensor:
        return (z.sigmoid() - self.targets).square()

    def slopes_and_bends(self, z: Tensor) -> tuple[Tensor, Tensor]:
        output = z.sigmoid()
        residual, rise = output - self.targets, output * (-z).sigmoid()
        return 2 * residual * rise, 2 * rise * (rise + residual * (1 - 2 * output))


class LogLinear(Problem):
    """−Σ log(b − a'x), which is infinite outside Ax < b. Targets must be positive, so that x = 0 is inside."""

    def __init__(self, features: Any, targets: Any) -> None:
        super().__init__(features, targets, 1.0, 0.0)
        if self.targets.min() <= 0:
            raise ValueError(
                f"row {int(self.targets.argmin())} has a target of at most 0, so x = 0 is outside the domain"
            )
        rows, columns = self.design.shape
        self.unbounded = columns >= rows
        if self.unbounded:
            message = f"with {columns} features and {rows} independent rows, the log-linear problem is unbounded below"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def losses(self, z: Tensor) -> Tensor:
        return (-(self.targets - z).log()).where(z < self.targets, math.inf)

    def slopes_and_bends(self, z: Tensor) -> tuple[Tensor, Tensor]:
        inverse = 1 / (self.targets - z)
        return inverse, inverse.square()


class Logistic(Problem):
    """The mean of log(1 + exp(−b·a'x)), plus regularization·‖x‖²/2. The larger of two labels is b = 1."""

    def __init__(self, features: Any, labels: Any, regularization: float = 1e-6) -> None:
        super().__init__(features, _signs(labels), 1 / len(labels), regularization)

    def losses(self, z: Tensor) -> Tensor:
        return -functional.logsigmoid(self.targets * z)

    def slopes_and_bends(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return -self.targets * (-self.targets * z).sigmoid(), z.sigmoid() * (-z).sigmoid()


class SquaredHinge(Problem):
    """‖x‖²/2 + penalty/2 · Σ max(0, 1 − b·a'x)². The larger of two labels is b = 1."""

    def __init__(self, features: Any, labels: Any, penalty: float = 1.0) -> None:
        super().__init__(features, _signs(labels), penalty, 1.0)

    def losses(self, z: Tensor) -> Tensor:
        return (1 - self.targets * z).relu().square() / 2

    def slopes_and_bends(self, z: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = (1 - self.targets * z).relu()
        return -self.targets * shortfall, (shortfall > 0).double()
