"""Telling trained weights from random ones, by the outliers in their spectra."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.parameter import is_lazy

from hybrid_opt.curvature.vectors import as_real


def trained_share(params: Iterable[Tensor]) -> float:
    """Of the matrices' weights, those in one with a singular value above the Marchenko-Pastur edge.

    >>> noise = torch.randn(40, 60)
    >>> trained_share([noise, noise + torch.randn(40, 1) * torch.randn(60)])
    0.5
    """
    matrices = [
        as_real(p.detach())
        for p in params
        if not is_lazy(p) and p.ndim > 1 and p.is_floating_point() | p.is_complex() and as_real(p.detach()).numel()
    ]
    if not matrices:
        return 0.0
    above = torch.stack(
        [_has_outlier(matrix.flatten(1).float()).to(matrices[0].device) for matrix in matrices]
    ).tolist()
    sizes = [matrix.numel() for matrix in matrices]
    return sum(size for size, found in zip(sizes, above, strict=True) if found) / sum(sizes)


def _has_outlier(matrix: Tensor) -> Tensor:
    """By power iteration. For independent entries, the largest singular value is their spread times √m + √n."""
    vector = matrix[matrix.square().sum(1).argmax()[None]][0]
    for _ in range(8):
        vector = functional.normalize(matrix.T @ (matrix @ functional.normalize(vector, dim=0)), dim=0)
    edge = sum(side**0.5 for side in matrix.shape) + 0.5
    return (matrix @ vector).norm() > 1.02 * edge * matrix.square().mean().sqrt()
