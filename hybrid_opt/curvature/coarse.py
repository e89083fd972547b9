"""The coarse model F(y) = f + (P'g)'y + y'(P'HP)y / 2, and what every subspace has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hybrid_opt.curvature.derivatives import Derivatives
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.sizes import require_memory, resolve_size
from hybrid_opt.errors import NonFiniteError

# Multiplies a symmetric matrix, which is never formed, by the columns of its argument.
Operator = Callable[[Tensor], Tensor]


class Basis(ABC):
    """The prolongation P, of shape n × N. Coarse vectors are float64 on the CPU; fine ones are like the weights."""

    @abstractmethod
    def prolong(self, coarse: Tensor) -> Tensor:
        """Py."""

    @abstractmethod
    def project(self, fine: Tensor) -> Tensor:
        """P'v, left on the device."""

    def restrict(self, fine: Tensor) -> Tensor:
        return to_coarse(self.project(fine))


@dataclass(frozen=True)
class DenseBasis(Basis):
    """P', stored row by row."""

    rows: Tensor

    def prolong(self, coarse: Tensor) -> Tensor:
        return coarse.to(self.rows) @ self.rows

    def project(self, fine: Tensor) -> Tensor:
        return self.rows @ fine


@dataclass(frozen=True)
class MaskedBasis(Basis):
    """Another basis with its `idle` rows set to zero. The coarse model stays the same."""

    whole: Basis
    idle: Tensor

    def prolong(self, coarse: Tensor) -> Tensor:
        return self.whole.prolong(coarse).masked_fill_(self.idle, 0.0)

    def project(self, fine: Tensor) -> Tensor:
        return self.whole.project(fine)


@dataclass(frozen=True)
class CoarseModel:
    loss: float
    gradient: Tensor
    hessian: Tensor | Operator
    basis: Basis
    # For each column, how far a unit step moves its layers' outputs, where the subspace knows.
    leverage: Tensor | None = None
    # Whether some columns are random, and so may move entries that the loss does not use.
    guessed: bool = True

    def __post_init__(self) -> None:
        parts = {
            "loss": torch.tensor(self.loss, dtype=torch.float64, device="cpu"),
            "gradient": self.gradient,
            "Hessian": self.hessian,
        }
        for name, part in parts.items():
            if isinstance(part, Tensor) and not part.isfinite().all():
                raise NonFiniteError(f"the {name} is NaN or infinite at the current weights")


def to_coarse(values: Tensor) -> Tensor:
    # Not every accelerator has float64, and these matrices are small.
    return values.detach().cpu().double()


def averaged_model(objective: Objective, loss: Tensor, gradient: Tensor, hessian: Tensor, basis: Basis) -> CoarseModel:
    """Join the ranks' own P'g and P'HP in one exchange of N² + N + 1 numbers."""
    size = len(gradient)
    joined = objective.ranks.mean(to_coarse(torch.cat([part.flatten() for part in (loss, gradient, hessian)])))
    hessian = joined[1 + size :].view(size, size)
    return CoarseModel(float(joined[0]), joined[1 : 1 + size], (hessian + hessian.T).div_(2), basis)


def project_hessian(local: Derivatives, basis: Basis, size: int) -> Tensor:
    """P'HP from plain products, holding only a chunk of P's columns at a time."""
    rows = []
    for units in torch.eye(size, dtype=local.gradient.dtype, device=local.gradient.device).split(local.chunk):
        products = local.products(torch.stack([basis.prolong(unit) for unit in units]))
        rows += [basis.project(product) for product in products]
    return torch.stack(rows)


def hessian_operator(objective: Objective, local: Derivatives) -> Operator:
    """The whole Hessian, averaged over the ranks."""

    def multiply(columns: Tensor) -> Tensor:
        chunks = columns.T.to(local.gradient).contiguous().split(local.chunk)
        return to_coarse(objective.ranks.mean(torch.cat([local.products(chunk) for chunk in chunks]))).T

    return multiply


@dataclass
class SubspaceState:
    """What one step leaves for the next subspace."""

    # The latest steps, newest first.
    steps: list[Tensor] = field(default_factory=list)
    # Whether the cheap passes through the layers agree with plain products, once that is known.
    structured: bool | None = None


class Subspace(ABC):
    """Chooses a basis at the current weights and builds the exact coarse model in it."""

    default_size: float = 128

    def __init__(self, coarse_dim: int | float | None = None) -> None:
        self.coarse_dim = coarse_dim
        self.state = SubspaceState()

    @abstractmethod
    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel: ...

    def size(self, parameters: int) -> int:
        """N, for a problem with this many parameters."""
        return resolve_size(self.default_size if self.coarse_dim is None else self.coarse_dim, parameters)

    def stored_vectors(self, size: int) -> int:
        """How many vectors of the full length a step holds."""
        return 0

    def check_memory(self, parameters: int, device: torch.device | None = None) -> None:
        size = self.size(parameters)
        # The decomposition holds about four float64 matrices.
        what = f"a coarse model of size {size:,} for {parameters:,} parameters"
        require_memory(32 * size**2, what, "lower coarse_dim")
        require_memory(4 * parameters * self.stored_vectors(size), what, "lower coarse_dim", device)

    def remember(self, step: Tensor) -> None:  # noqa: B027
        """Hear of the step that was taken."""


def relative_tolerance(dtype: torch.dtype) -> float:
    """How far two correct routes to one Hessian product may differ."""
    return 3 * math.sqrt(torch.finfo(dtype).eps)
