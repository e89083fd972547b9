"""An orthogonal frame for one side of a weight matrix, whose first axes follow the leading eigenvectors of GG'."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_opt.curvature import cost

# The share of each gradient in the running product GG'U.
_FORGETTING = 0.05


@dataclass
class Frame:
    """The frames Q of a stack of matrices G, whose first columns are U. A refresh is one step of subspace iteration.

    `image` is the running mean of U'GG'Q. If U is square, `axes` is Q itself. Otherwise Q = I − Y·T·Y' is the
    Householder reflections that take the first coordinates to U, `axes` is Y, and `mixed` is Y·T. So nothing is
    dropped: the rest of the space is turned as little as that needs.

    All tensors are updated in place.
    """

    image: Tensor
    axes: Tensor
    mixed: Tensor | None = None

    @classmethod
    def along(cls, gradient: Tensor, rank: int) -> "Frame":
        start = random_columns(gradient, rank)
        mixed = torch.empty_like(start) if rank < gradient.shape[1] else None
        frame = cls(start.new_zeros(start.mT.shape), torch.empty_like(start), mixed)
        # Squares of a vanishing gradient underflow.
        unit = _scaled(gradient)
        frame._follow(torch.add(_scaled(unit @ (unit.mT @ start)), start, alpha=1e-6))
        return frame

    def into(self, matrix: Tensor) -> Tensor:
        """Q'·matrix. It may overwrite `matrix`."""
        if self.mixed is None:
            return _product(self.axes.mT, matrix)
        return _minus_product(matrix, self.axes, self.mixed)

    def out_of(self, matrix: Tensor) -> Tensor:
        """Q·matrix. It may overwrite `matrix`."""
        if self.mixed is None:
            return _product(self.axes, matrix)
        return _minus_product(matrix, self.mixed, self.axes)

    def observe(self, turned: Tensor) -> None:
        """`turned` is Q'G, whose first rows are U'G. A frame on its other side makes no difference."""
        self.image.baddbmm_(turned[:, : self.image.shape[1]], turned.mT, beta=1 - _FORGETTING, alpha=_FORGETTING)

    def refresh(self) -> None:
        size = _largest(self.image)
        columns = (self.image / size).mT
        # Axes that the gradients do not reach stay where they are.
        columns.diagonal(dim1=1, dim2=2).add_(1e-6)
        eigenvalues = self._follow(self.out_of(columns))
        self.image.zero_().diagonal(dim1=1, dim2=2).copy_(eigenvalues * size[:, 0])

    def _follow(self, columns: Tensor) -> Tensor:
        """Takes U from their QR decomposition, and returns the sizes of R's diagonal."""
        packed, scales = torch.geqrf(factorable(columns))
        if self.mixed is None:
            self.axes.copy_(torch.linalg.householder_product(packed, scales))
        else:
            reflectors = packed.tril(-1)
            reflectors.diagonal(dim1=1, dim2=2).fill_(1)
            coupling = scales[..., None] * (reflectors.mT @ reflectors)
            mixed = torch.linalg.solve_triangular(coupling, reflectors, upper=True, left=False, unitriangular=True)
            self.axes.copy_(reflectors)
            self.mixed.copy_(mixed * scales[:, None])
        return packed.diagonal(dim1=1, dim2=2).abs().to(columns.device)


def random_columns(matrices: Tensor, count: int) -> Tensor:
    """The same ones in every run and for every matrix. The user's generator is not drawn from."""
    drawn = torch.randn(matrices.shape[1], count, generator=torch.Generator().manual_seed(0), device="cpu")
    return drawn.to(matrices).repeat(len(matrices), 1, 1)


def factorable(matrix: Tensor) -> Tensor:
    """MPS lacks the factorizations, and these matrices are small or thin."""
    return matrix.cpu() if matrix.device.type == "mps" else matrix


def frame_seconds(count: int, rows: int, columns: int, rank: int, dtype: torch.dtype) -> tuple[float, float]:
    """For one side of `count` matrices: the cost of `into`, `observe` and `out_of`, and that of `refresh`."""
    products = 3 if rank == rows else 5
    size = count * rows * columns
    step = cost.seconds(
        calls=2 * products, elements=(products + 4) * size, flops=2 * products * rank * size, dtype=dtype
    )
    return step, cost.seconds(calls=25, flops=30 * count * rows * rank**2, dtype=dtype)


def _largest(matrix: Tensor) -> Tensor:
    return matrix.abs().amax((1, 2), keepdim=True).clamp_min_(torch.finfo(matrix.dtype).tiny)


def _scaled(matrix: Tensor) -> Tensor:
    return matrix / _largest(matrix)


def _product(left: Tensor, matrix: Tensor) -> Tensor:
    """left·matrix, in the memory layout of `matrix`."""
    return left.bmm(matrix) if matrix.is_contiguous() else matrix.mT.bmm(left.mT).mT


def _minus_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrix − left·right'·matrix, in place."""
    if matrix.is_contiguous():
        return matrix.baddbmm_(left, right.mT.bmm(matrix), alpha=-1)
    return matrix.mT.baddbmm_(matrix.mT.bmm(right), left.mT, alpha=-1).mT
