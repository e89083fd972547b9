"""Subspaces spanned by coordinates: the paper's uniform sample, and the whole space."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hybrid_opt.curvature.coarse import Basis, CoarseModel, Subspace, averaged_model, hessian_operator, to_coarse
from hybrid_opt.curvature.derivatives import Autograd, ClosedForm, Derivatives
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.sizes import require_memory
from hybrid_opt.curvature.unit_passes import hessian_block
from hybrid_opt.curvature.vectors import real_leaves

_LARGEST_DENSE = 512


@dataclass(frozen=True)
class CoordinateBasis(Basis):
    """Columns `indices` of the identity, for vectors like `template`."""

    indices: Tensor
    template: Tensor

    def prolong(self, coarse: Tensor) -> Tensor:
        return torch.zeros_like(self.template).index_copy_(0, self.indices, coarse.to(self.template))

    def project(self, fine: Tensor) -> Tensor:
        return fine[self.indices]


class Uniform(Subspace):
    """N coordinates, drawn without replacement at every step."""

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        indices = torch.randperm(objective.size, generator=generator, device="cpu")[: self.size(objective.size)]
        return _coordinate_model(objective, indices.sort().values)


class Full(Subspace):
    """P = I. With a `rank`, a large Hessian stays an operator: the matrix-free low-rank Newton method."""

    def __init__(self, rank: int | None = None) -> None:
        super().__init__(1.0)
        self.rank = rank

    def check_memory(self, parameters: int, device: torch.device | None = None) -> None:
        columns = parameters if self.rank is None else min(parameters, self.rank + 11)
        fix = "pass a small rank, which makes it matrix-free, or choose another subspace"
        require_memory(32 * parameters * columns, f"the full subspace for {parameters:,} parameters", fix)

    def coarse_model(self, objective: Objective, generator: torch.Generator) -> CoarseModel:
        indices = torch.arange(objective.size, device="cpu")
        if self.rank is None or objective.size <= _LARGEST_DENSE:
            return _coordinate_model(objective, indices)
        local = objective.derivatives()
        gradient = objective.ranks.mean(local.gradient)
        (loss,) = objective.ranks.mean_of(float(local.loss.detach()))
        basis = CoordinateBasis(indices.to(gradient.device), gradient)
        return CoarseModel(loss, to_coarse(gradient), hessian_operator(objective, local), basis)


def _coordinate_model(objective: Objective, indices: Tensor) -> CoarseModel:
    local = objective.derivatives(find_layers=True)
    basis = CoordinateBasis(indices.to(local.gradient.device), local.gradient)
    return averaged_model(objective, local.loss, basis.project(local.gradient), _block(local, basis.indices), basis)


def _block(local: Derivatives, indices: Tensor) -> Tensor:
    if isinstance(local, Autograd):
        return hessian_block(local, indices)
    assert isinstance(local, ClosedForm)
    return local.block(indices)


def reduced_hessian(closure: Closure, model: nn.Module, indices: Tensor | Sequence[int]) -> Tensor:
    """The exact N × N block of the Hessian of `closure()` at the coordinates `indices`.

    `indices` follow `parameters_to_vector(model.parameters())`, frozen parameters included. The closure returns the
    loss without calling backward, and is called once. Weights and `.grad` are left as they were.

    >>> model = nn.Linear(2, 1, bias=False)
    >>> reduced_hessian(lambda: model(torch.tensor([[1.0, 3.0]])).square().sum(), model, [1, 0])
    tensor([[18.,  6.],
            [ 6.,  2.]])
    """
    params = list(model.parameters())
    count = sum(p.numel() for p in real_leaves(params))
    chosen = torch.as_tensor(indices, device="cpu")
    if chosen.ndim != 1 or not len(chosen) or chosen.is_floating_point() or chosen.dtype == torch.bool:
        raise ValueError("indices must be a non-empty, one-dimensional sequence of integers")
    if chosen.min() < 0 or chosen.max() >= count:
        raise ValueError(f"indices must lie in [0, {count}), but range from {chosen.min()} to {chosen.max()}")
    require_memory(24 * len(chosen) ** 2, f"a block of {len(chosen):,} coordinates", "pass fewer indices")
    frozen = [p for p in params if not p.requires_grad]
    try:
        for param in frozen:
            param.requires_grad_(True)
        with twice_differentiable(params[0].device):
            block = _block(
                Objective(params, closure).derivatives(find_layers=True), chosen.to(params[0].device, torch.long)
            )
    finally:
        for param in frozen:
            param.requires_grad_(False)
    return (block + block.T).div_(2)
