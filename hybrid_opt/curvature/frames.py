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
    """

    axes: Tensor
    image: Tensor
    # Y and Y·T.
    reflectors: Tensor | None = None
    mixed: Tensor | None = None

    @classmethod
    def along(cls, gradient: Tensor, rank: int, generator: torch.Generator) -> "Frame":
        start = torch.randn(len(gradient), rank, generator=generator, device="cpu").to(gradient)
        frame = cls(start, torch.zeros_like(start))
        # Squares of a vanishing gradient underflow.
        unit = gradient / gradient.abs().max().clamp_min(torch.finfo(gradient.dtype).tiny)
        for _ in range(2):
            frame._follow(unit @ (unit.T @ frame.axes))
        return frame

    def into(self, matrix: Tensor) -> Tensor:
        """Q'·matrix."""
        if self.reflectors is None or self.mixed is None:
            return self.axes.T @ matrix
        return _minus_product(matrix, self.reflectors, self.mixed.T @ matrix)

    def out_of(self, matrix: Tensor) -> Tensor:
        """Q·matrix."""
        if self.reflectors is None or self.mixed is None:
            return self.axes @ matrix
        return _minus_product(matrix, self.mixed, self.reflectors.T @ matrix)

    def observe(self, gradient: Tensor, turned: Tensor) -> None:
        """`turned` is `into(gradient)`, whose first rows are U'G."""
        self.image.addmm_(gradient, turned[: self.axes.shape[1]].T, beta=1 - _FORGETTING, alpha=_FORGETTING)

    def refresh(self) -> None:
        old = self.axes
        self._follow(self.image)
        self.image = self.image @ (old.T @ self.axes)

    def _follow(self, image: Tensor) -> None:
        # Axes that the gradients do not reach stay where they are.
        columns = torch.add(image / image.abs().max().clamp_min(torch.finfo(image.dtype).tiny), self.axes, alpha=1e-6)
        # MPS has no QR, and these matrices are small or thin.
        packed, scales = torch.geqrf(columns.cpu() if columns.device.type == "mps" else columns)
        self.axes = torch.linalg.householder_product(packed, scales).to(image)
        if len(image) > image.shape[1]:
            reflectors = packed.tril(-1).fill_diagonal_(1)
            coupling = torch.diag(scales.new_ones(len(scales))) + scales[:, None] * (reflectors.T @ reflectors).triu(1)
            mixed = torch.linalg.solve_triangular(coupling, reflectors, upper=True, left=False, unitriangular=True)
            self.reflectors, self.mixed = reflectors.to(image), (mixed * scales).to(image)


def frame_seconds(rows: int, columns: int, rank: int, dtype: torch.dtype) -> tuple[float, float]:
    """For one side of a matrix: the cost of `into`, `observe` and `out_of`, and that of `refresh`."""
    products = 3 if rank == rows else 5
    size = rows * columns
    step = cost.seconds(
        calls=2 * products, elements=(products + 4) * size, flops=2 * products * rank * size, dtype=dtype
    )
    return step, cost.seconds(calls=25, flops=30 * rows * rank**2, dtype=dtype)


def _minus_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrix − left·right, in the memory layout of `matrix`."""
    if matrix.is_contiguous():
        return torch.addmm(matrix, left, right, alpha=-1)
    return torch.addmm(matrix.T, right.T, left.T, alpha=-1).T
