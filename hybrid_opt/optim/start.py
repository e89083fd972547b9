"""What the weights that an optimizer starts from say about its learning rate."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.curvature.shards import is_sharded
from hybrid_opt.curvature.vectors import as_real
from hybrid_opt.optim.rates import is_matrix, natural_rate, typical_scale

# Of all weights. A new head or a new decoder may well be larger than the part that it is put on.
_TRAINED_SHARE = 0.25


def scale_of(params: Sequence[Tensor]) -> float:
    return typical_scale([param.shape for param in _stepped(params)])


def natural_rate_of(params: Sequence[Tensor], total_steps: int | None) -> float:
    found = _stepped(params)
    sizes = [float(whole.square().mean().sqrt()) for whole in _wholes(found)]
    return natural_rate([param.shape for param in found], sizes, total_steps)


def is_pretrained(params: Sequence[Tensor]) -> bool:
    """Frozen ones count, since they may be set free later. So do new low-rank adapters, which have no other use."""
    matrices = _matrices(params)
    # Weights drawn from [0, 1) have a large singular value too, which is only their mean.
    trained = sum(trained_share([whole - whole.mean()]) * whole.numel() for whole in _wholes(matrices))
    adapters = sum(down.numel() + up.numel() for down, up in pairwise(matrices) if _is_new_adapter(down, up))
    return trained + adapters > _TRAINED_SHARE * sum(matrix.numel() for matrix in matrices)


def _is_new_adapter(down: Tensor, up: Tensor) -> bool:
    """As LoRA starts: a projection to a few dimensions, and then zeros that lead back out of them."""
    narrow = up.shape[1] == len(down) and 4 * len(down) <= min(down.shape[1:].numel(), len(up))
    return narrow and not next(_wholes([up])).any()


def _matrices(params: Sequence[Tensor]) -> list[Tensor]:
    return [param for param in params if not is_lazy(param) and is_matrix(param.shape)]


def _stepped(params: Sequence[Tensor]) -> list[Tensor]:
    return _matrices([param for param in params if param.requires_grad] or params)


def _wholes(params: Sequence[Tensor]) -> Iterator[Tensor]:
    """One at a time, and the same on every rank. Weights that have no values yet count as zero."""
    for param in map(Tensor.detach, params):
        if param.is_meta:
            yield torch.zeros(1, 1, device="cpu")
        else:
            yield as_real(param.full_tensor() if is_sharded(param) else param).float()  # type: ignore[attr-defined]
