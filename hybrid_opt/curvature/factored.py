"""The subspace for mini-batches: one column a layer, its gradient whitened by two Kronecker factors."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import Basis, CoarseModel, Subspace, averaged_model, relative_tolerance, to_coarse
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, Autograd, differentiate
from hybrid_opt.curvature.layer_passes import layer_model, leverage
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.spectrum import equilibration
from hybrid_opt.curvature.vectors import random_like, unflatten, working_dtype
from hybrid_opt.curvature.whitening import whitened_gradient


@dataclass(frozen=True)
class BlockBasis(Basis):
    """Column i is `direction` on the parameters `groups[i]` and zero elsewhere. Columns are orthonormal."""

    direction: Tensor
    sizes: list[int]
    groups: list[list[int]]

    def prolong(self, coarse: Tensor) -> Tensor:
        fine = torch.zeros_like(self.direction)
        sources, targets = self.direction.split(self.sizes), fine.split(self.sizes)
        for factor, group in zip(coarse.to(fine), self.groups, strict=True):
            for position in group:
                torch.mul(sources[position], factor, out=targets[position])
        return fine

    def project(self, fine: Tensor) -> Tensor:
        mine, theirs = self.direction.split(self.sizes), fine.split(self.sizes)
        return torch.stack([torch.stack([mine[i] @ theirs[i] for i in group]).sum() for group in self.groups])


class Factored(Subspace):
    """`coarse_dim` bounds the number of columns: in a deeper model, neighbouring layers share one."""

    default_size = 16

    def stored_vectors(self, size: int) -> int:
        return 2

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        local = objective.autograd(sketch=True, find_layers=True)
        basis, guessed = self._basis(objective, local, generator)
        if objective.has_sketch:
            del local  # Frees one graph before the next is built.
            local = objective.autograd(find_layers=True)
        directions = unflatten(basis.direction, objective.params)
        layers = [] if self.state.structured is False else local.trace.self_contained_layers(local.loss)
        gradient, hessian = layer_model(local, layers, directions, basis.groups)
        if self.state.structured is None:
            self.state.structured = objective.ranks.all(_agrees(local, basis, to_coarse(hessian)))
            if not self.state.structured:
                gradient, hessian = layer_model(local, [], directions, basis.groups)
        model = averaged_model(objective, local.loss, gradient, hessian, basis)
        pushes = objective.ranks.mean(leverage(local.trace.layers, directions, basis.groups))
        return replace(model, leverage=pushes, guessed=guessed)

    def _basis(self, objective: Objective, local: Autograd, generator: torch.Generator) -> tuple[BlockBasis, bool]:
        params, sizes = objective.params, [p.numel() for p in objective.params]
        direction = torch.empty(objective.size, dtype=working_dtype(params), device=params[0].device)
        blocks = _fill_directions(local, direction.split(sizes))
        if not objective.ranks.same(hash(tuple(map(tuple, blocks)))):
            # The ranks' batches took different branches through the model.
            blocks = [[position] for position in range(len(params))]
        _normalize(direction.split(sizes), blocks)
        direction = objective.ranks.mean(direction)
        parts = direction.split(sizes)
        squares = _squares(parts)

        # A block with no gradient may sit on a saddle, where any direction shows the negative curvature.
        flat = [position for block in blocks if not any(squares[i] for i in block) for position in block]
        reached = objective.ranks.mean_of(*map(float, local.reaches(flat))) if flat else []
        if guessed := [position for position, used in zip(flat, reached, strict=True) if used]:
            for position in guessed:
                parts[position].copy_(random_like(parts[position], generator))
            _normalize(parts, blocks)
            squares = _squares(parts)
        # An unused layer's column of zeros would pass for a flat direction.
        blocks = [block for block in blocks if any(squares[i] for i in block)] or blocks

        shares = np.array_split(range(len(blocks)), min(len(blocks), self.size(objective.size)))
        groups = [[position for i in share for position in blocks[i]] for share in shares]
        _divide(parts, groups, squares)
        return BlockBasis(direction, sizes, groups), bool(guessed)


def _fill_directions(local: Autograd, parts: tuple[Tensor, ...]) -> list[list[int]]:
    """Write each parameter's direction into `parts`, and return the blocks that move as one."""
    layers = local.trace.layers
    blocks, taken = [], set[int]()
    for layer in layers:
        blocks.append([position for position in layer.positions if position not in taken])
        taken.update(layer.positions)
    plain = [position for position in range(len(parts)) if position not in taken]
    outputs = [call.output for layer in layers for call in layer.calls]
    gradients = iter(differentiate(local.loss, outputs + [local.params[position] for position in plain]))
    local.charge(GRADIENT_PASSES + 1)
    for layer in layers:
        found = whitened_gradient(layer, [next(gradients) for _ in layer.calls], local.params[layer.weight])
        for position, part in zip(layer.positions, found, strict=True):
            parts[position].view(part.shape).copy_(part)
    for position in plain:
        parts[position].copy_(next(gradients).reshape(-1))
    # Sorting by position keeps a normalization layer beside its neighbours.
    return sorted(blocks + [[position] for position in plain])


def _normalize(parts: tuple[Tensor, ...], blocks: list[list[int]]) -> None:
    squares = _squares(parts)
    # The squares of a vanishing gradient underflow.
    if faint := [parts[i] for block in blocks if sum(squares[i] for i in block) < 1e-30 for i in block]:
        torch._foreach_mul_(faint, 1e20)
        squares = _squares(parts)
    _divide(parts, blocks, squares)


def _squares(parts: tuple[Tensor, ...]) -> list[float]:
    return torch.stack([part @ part for part in parts]).tolist()


def _divide(parts: tuple[Tensor, ...], blocks: list[list[int]], squares: list[float]) -> None:
    for block in blocks:
        torch._foreach_div_([parts[i] for i in block], sum(squares[i] for i in block) ** 0.5 or 1.0)


def _agrees(local: Autograd, basis: BlockBasis, hessian: Tensor) -> bool:
    """Compare with one plain product, in units where every column has the same curvature."""
    scale = equilibration(hessian).clamp_max(1e12)
    weights = scale * random_like(scale, torch.Generator().manual_seed(0))
    expected = basis.restrict(local.products(basis.prolong(weights)[None])[0])
    error = (scale * (hessian @ weights - expected)).abs().max()
    return bool(error <= 10 * relative_tolerance(basis.direction.dtype))
