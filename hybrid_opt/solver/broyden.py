"""An inverse Hessian that learns from each step, by the self-scaled Broyden update (Al-Baali, 1998)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.kernels import wherever_possible

# The most memory for a dense inverse, and for the rows that stand in for one. Checkpoints hold it too.
_DENSE_BYTES, _ROW_BYTES = 2**26, 2**28
_MOST_ROWS = 512
# Adding this many rows to a dense matrix at once costs little more than adding two.
_PENDING_ROWS = 64


def is_dense(size: int, dtype: torch.dtype) -> bool:
    return size**2 * dtype.itemsize <= _DENSE_BYTES


@dataclass
class Inverse:
    """H = scale · (base + V' · diag(weights) · V). V is the first `len(weights)` of `rows`, and None is the identity.

    Each update adds two rows. Where a dense matrix fits they are folded into `base`. Elsewhere they span a growing
    subspace, and when that is full it is cut to the half in which H differs most from a multiple of the identity.
    """

    rows: Tensor
    weights: Tensor
    scale: float = 1.0
    base: Tensor | None = None
    flops: float = 0.0

    @classmethod
    def like(cls, vector: Tensor, scale: float) -> "Inverse":
        size = len(vector)
        fitting = _ROW_BYTES // (size * vector.element_size())
        capacity = _PENDING_ROWS if is_dense(size, vector.dtype) else max(8, min(_MOST_ROWS, fitting))
        return cls(vector.new_zeros(capacity, size), vector.new_zeros(0), scale)

    def to(self, like: Tensor) -> "Inverse":
        """A checkpoint loads onto the CPU."""
        self.rows, self.weights = self.rows.to(like), self.weights.to(like)
        self.base = None if self.base is None else self.base.to(like)
        return self

    def take_seconds(self) -> float:
        """The cost of one product, and of the arithmetic since the last call."""
        elements = (0 if self.base is None else self.base.numel()) + 2 * len(self.weights) * self.rows.shape[1]
        flops, self.flops = self.flops, 0.0
        return cost.seconds(elements=elements, flops=flops, dtype=self.rows.dtype)

    def times(self, vector: Tensor) -> Tensor:
        used = self.rows[: len(self.weights)]
        start = vector if self.base is None else self.base @ vector
        return torch.addmv(start, used.T, self.weights * (used @ vector), beta=self.scale, alpha=self.scale)

    def update(self, direction: Tensor, length: float, old: Tensor, new: Tensor) -> Tensor:
        """Learn from a step of `length` along `direction` = −H·`old` that led to the gradient `new`.

        Returns the next direction, for the price of one product.
        """
        image = self.times(new)
        step, change, changed = length * direction, new - old, image + direction
        curvature, inner, slope = torch.stack([change @ step, change @ changed, old @ step]).tolist()
        if not (0 < curvature < math.inf and 0 < inner < math.inf):
            return -image
        shrink, mixture = _self_scaling(-length * slope / curvature, inner / curvature, len(step))
        # H ← (H − Hy·y'H / y'Hy + φ·y'Hy·vv') / τ + ss' / y's, with v = s / y's − Hy / y'Hy, as two signed squares.
        pair = torch.stack([step / curvature, changed / inner])
        share = mixture * inner / shrink
        core = [[curvature + share, -share], [-share, share - inner / shrink]]
        rows, weights = _signed_squares(pair, core)
        self.scale /= shrink
        self._append(rows, weights / self.scale)
        return -torch.addmv(image, rows.T, weights * (rows @ new), beta=1 / shrink)

    def _append(self, rows: Tensor, weights: Tensor) -> None:
        if len(self.weights) + len(rows) > len(self.rows):
            self._fold() if is_dense(self.rows.shape[1], self.rows.dtype) else self._truncate()
        self.rows[len(self.weights) :][: len(rows)] = rows
        self.weights = torch.cat([self.weights, weights])

    def _fold(self) -> None:
        used = self.rows[: len(self.weights)]
        if self.base is None:
            self.base = torch.eye(used.shape[1], dtype=used.dtype, device=used.device)
        self.base.addmm_(used.T * self.weights, used)
        self.flops += 2 * len(used) * self.base.numel()
        self.weights = self.weights[:0]

    def _truncate(self) -> None:
        used = self.rows[: len(self.weights)]
        basis, triangle = wherever_possible(torch.linalg.qr, used.T)
        shifts, vectors = wherever_possible(torch.linalg.eigh, (triangle * self.weights) @ triangle.T)
        shifts = shifts.clamp_min(torch.finfo(shifts.dtype).eps - 1)
        kept = shifts.log1p().abs().topk(len(self.rows) // 2).indices
        self.rows[: len(kept)], self.weights = vectors[:, kept].T @ basis.T, shifts[kept]
        self.flops += 8 * len(used) * used.numel()


def _self_scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """τ and φ, from b = s'H⁻¹s / y's and h = y'Hy / y's. φ = 1 and τ = 1 would be BFGS."""
    gap = max(b * h - 1, 1e-12)
    least = max(min(1.0, h * (1 - math.sqrt(gap / (1 + gap)))), 1e-12)
    theta = max((least - 1) / gap, min(1 / least, (1 - b) / b))
    sigma = 1 + gap * theta
    root, bounded = sigma ** (-1 / max(size - 1, 1)), min(1.0, 1 / b)
    shrink = min(bounded * root, sigma) if theta <= 0 else bounded * min(root, 1 / theta)
    return shrink, (1 - theta) / sigma


def _signed_squares(pair: Tensor, core: list[list[float]]) -> tuple[Tensor, Tensor]:
    """Rows V and weights w with V'·diag(w)·V = pair'·core·pair."""
    values, vectors = torch.linalg.eigh(torch.tensor(core, dtype=torch.float64, device="cpu"))
    return vectors.T.to(pair) @ pair, values.to(pair)
