"""Subspaces given by a matrix: Gaussian, s-hashing, and the user's own."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import (
    Basis,
    CoarseModel,
    DenseBasis,
    Subspace,
    averaged_model,
    project_hessian,
)
from hybrid_opt.curvature.derivatives import Derivatives
from hybrid_opt.curvature.objective import Objective

_HASHES = 3


@runtime_checkable
class UserSubspace(Protocol):
    def prolongation(self, gradient: Tensor, generator: torch.Generator) -> Tensor:
        """P: a dense or sparse matrix of shape n × N with full column rank, for the flat `gradient` of length n."""


@dataclass(frozen=True)
class SparseBasis(Basis):
    """P[rows[i], columns[i]] = values[i]."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    def prolong(self, coarse: Tensor) -> Tensor:
        terms = self.values * coarse.to(self.values)[self.columns]
        return terms.new_zeros(self.shape[0]).index_add_(0, self.rows, terms)

    def project(self, fine: Tensor) -> Tensor:
        return fine.new_zeros(self.shape[1]).index_add_(0, self.columns, self.values * fine[self.rows])


class _Sketch(Subspace):
    default_size = 32

    @abstractmethod
    def basis(self, objective: Objective, local: Derivatives, generator: torch.Generator) -> Basis: ...

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        local = objective.derivatives()
        basis = self.basis(objective, local, generator)
        gradient = basis.project(local.gradient)
        return averaged_model(objective, local.loss, gradient, project_hessian(local, basis, len(gradient)), basis)


class Gaussian(_Sketch):
    """Independent normal entries, scaled so that columns have about unit length."""

    def stored_vectors(self, size: int) -> int:
        return 2 * size

    def basis(self, objective: Objective, local: Derivatives, generator: torch.Generator) -> Basis:
        rows = torch.randn(self.size(objective.size), objective.size, generator=generator, device="cpu")
        return DenseBasis(rows.to(local.gradient).div_(objective.size**0.5))


class Hashing(_Sketch):
    """Each parameter joins s = 3 coarse coordinates with random signs: one in each third, so they are distinct."""

    def basis(self, objective: Objective, local: Derivatives, generator: torch.Generator) -> Basis:
        count, size = objective.size, self.size(objective.size)
        bands = torch.arange(size, device="cpu").tensor_split(min(_HASHES, size))
        # Dealing from a shuffled deck leaves no column empty.
        decks = [torch.randperm(count, generator=generator, device="cpu") for _ in bands]
        columns = torch.cat([band[deck % len(band)] for band, deck in zip(bands, decks, strict=True)])
        signs = torch.randint(2, columns.shape, generator=generator, device="cpu") * 2.0 - 1
        values = signs / columns.bincount()[columns].sqrt()
        rows, device = torch.arange(count, device="cpu").repeat(len(bands)), local.gradient.device
        return SparseBasis(rows.to(device), columns.to(device), values.to(local.gradient), (count, size))


class Custom(_Sketch):
    def __init__(self, source: UserSubspace) -> None:
        super().__init__()
        self.source = source

    def basis(self, objective: Objective, local: Derivatives, generator: torch.Generator) -> Basis:
        # Every rank sees the same gradient and generator, and so builds the same P.
        matrix = self.source.prolongation(objective.ranks.mean(local.gradient).clone(), generator)
        if not isinstance(matrix, Tensor) or matrix.ndim != 2 or len(matrix) != objective.size or not matrix.shape[1]:
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(f"prolongation() must return a tensor of shape ({objective.size}, N), not {found}")
        matrix = matrix.detach().to(local.gradient)
        if matrix.layout == torch.strided:
            return DenseBasis(matrix.T)
        entries = matrix.to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        return SparseBasis(rows, columns, entries.values(), (len(matrix), matrix.shape[1]))
