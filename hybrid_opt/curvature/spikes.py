"""Shrinking the few singular values of a matrix that stand far above the rest."""

import torch
from torch import Tensor

from hybrid_opt.curvature.frames import factorable

# A squared singular value is halved where it is this many times the mean one.
_SOFTNESS = 3.0


def flatten_spikes(matrices: Tensor, spikes: Tensor) -> Tensor:
    """Each singular value σ that `spikes` follows becomes σ / √(1 + σ²/δ). Returns what restores each matrix's norm.

    That is Muon's orthogonalization, damped by δ and at low rank. The rows of `spikes` are right singular vectors,
    and take one step of subspace iteration first. Both stacks change in place.
    """
    norms = _norms(matrices)
    # A thin factor is up to ten times as fast on the left. The old vectors keep those that the matrices do not reach.
    grown = spikes.baddbmm(spikes.bmm(matrices.mT), matrices, beta=1e-12)
    spikes.copy_(torch.linalg.householder_product(*torch.geqrf(factorable(grown.mT))).mT)
    images = spikes.bmm(matrices.mT)
    shares = torch.linalg.vector_norm(images, dim=2, keepdim=True).div_(norms).square_()
    changes = shares.mul_(spikes.shape[2] / _SOFTNESS).add_(1).rsqrt_().sub_(1)
    matrices.baddbmm_(images.mul_(changes).mT, spikes)
    return norms.div_(_norms(matrices))


def _norms(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).add_(1e-12)
