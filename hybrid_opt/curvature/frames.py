"""An orthogonal frame for one side of a weight matrix, whose first axes follow the leading eigenvectors of GG'."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_opt.curvature import cost

# The share of each gradient in the running product GG'U.
_FORGETTING = 0.05


@dataclass
class Frame:
    """`axes` is U, and `image` the running mean of GG'U. A refresh is one step of subspace iteration.

    With fewer axes than rows, the frame is Q = I − Y·T·Y', the Householder reflections that take the first coordinates
    to U. So nothing is dropped: the rest of the space is turned as little as that needs.

    For a stack of matrices, every tensor has one more dimension in front.
    """

    axes: Tensor
    image: Tensor
    # Y and Y·T.
    reflectors: Tensor | None = None
    mixed: Tensor | None = None

    @classmethod
    def along(cls, gradient: Tensor, rank: int, generator: torch.Generator) -> "Frame":
        start = cls.draw(gradient, rank, generator).to(gradient)
        # Squares of a vanishing gradient underflow.
        frame, unit = cls(start, torch.zeros_like(start)), _scaled(gradient)
        for _ in range(2):
            frame._follow(unit @ (unit.mT @ frame.axes))
        return frame

    @staticmethod
    def draw(gradient: Tensor, rank: int, generator: torch.Generator) -> Tensor:
        return torch.randn(*gradient.shape[:-1], rank, generator=generator, device="cpu")

    def into(self, matrix: Tensor) -> Tensor:
        """Q'·matrix."""
        if self.reflectors is None or self.mixed is None:
            return _product(self.axes.mT, matrix)
        return _minus_product(matrix, self.reflectors, self.mixed.mT @ matrix)

    def out_of(self, matrix: Tensor) -> Tensor:
        """Q·matrix."""
        if self.reflectors is None or self.mixed is None:
            return _product(self.axes, matrix)
        return _minus_product(matrix, self.mixed, self.reflectors.mT @ matrix)

    def observe(self, gradient: Tensor, turned: Tensor) -> None:
        """`turned` is `into(gradient)`, whose first rows are U'G."""
        add = self.image.addmm_ if gradient.ndim == 2 else self.image.baddbmm_
        add(gradient, turned[..., : self.axes.shape[-1], :].mT, beta=1 - _FORGETTING, alpha=_FORGETTING)

    def refresh(self) -> None:
        old = self.axes
        self._follow(self.image)
        self.image = self.image @ (old.mT @ self.axes)

    def _follow(self, image: Tensor) -> None:
        # Axes that the gradients do not reach stay where they are.
        columns = torch.add(_scaled(image), self.axes, alpha=1e-6)
        # MPS has no QR, and these matrices are small or thin.
        packed, scales = torch.geqrf(columns.cpu() if columns.device.type == "mps" else columns)
        self.axes = torch.linalg.householder_product(packed, scales).to(image)
        if image.shape[-2] > image.shape[-1]:
            reflectors = packed.tril(-1)
            reflectors.diagonal(dim1=-2, dim2=-1).fill_(1)
            coupling = scales[..., None] * (reflectors.mT @ reflectors).triu(1)
            mixed = torch.linalg.solve_triangular(coupling, reflectors, upper=True, left=False, unitriangular=True)
            self.reflectors, self.mixed = reflectors.to(image), (mixed * scales[..., None, :]).to(image)


def frame_seconds(count: int, rows: int, columns: int, rank: int, dtype: torch.dtype) -> tuple[float, float]:
    """For one side of `count` matrices: the cost of `into`, `observe` and `out_of`, and that of `refresh`."""
    products = 3 if rank == rows else 5
    size = count * rows * columns
    step = cost.seconds(
        calls=2 * products, elements=(products + 4) * size, flops=2 * products * rank * size, dtype=dtype
    )
    return step, cost.seconds(calls=25, flops=30 * count * rows * rank**2, dtype=dtype)


def _scaled(matrix: Tensor) -> Tensor:
    """To a largest entry of 1."""
    return matrix / matrix.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)


def _product(left: Tensor, matrix: Tensor) -> Tensor:
    """left·matrix, in the memory layout of `matrix`."""
    return left @ matrix if matrix.is_contiguous() else (matrix.mT @ left.mT).mT


def _minus_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrix − left·right, in the memory layout of `matrix`."""
    add = torch.addmm if matrix.ndim == 2 else torch.baddbmm
    if matrix.is_contiguous():
        return add(matrix, left, right, alpha=-1)
    return add(matrix.mT, right.mT, left.mT, alpha=-1).mT
