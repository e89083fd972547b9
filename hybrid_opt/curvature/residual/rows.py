"""A matrix with one gradient in each row, stored parameter by parameter in whichever form is cheaper."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.ranks import Ranks

# Products of factors pass through memory more often than one large matrix product does.
_DENSE_ADVANTAGE = 2
# A squared column below this share of the mean is not scaled up further: its weight would grow without bound.
_SHORTEST = 1e-4


@dataclass(frozen=True)
class Outer:
    """Row i is the matrix left[i]' · right[i], flattened. Their shapes are (rows, depth, height or width)."""

    left: Tensor
    right: Tensor

    def dense(self) -> Tensor:
        return torch.bmm(self.left.mT, self.right).flatten(1)


Block = Tensor | Outer


def stays_factored(depth: float, shape: Sequence[int]) -> bool:
    return _DENSE_ADVANTAGE * depth**2 * sum(shape) < shape[0] * shape[1]


class Rows:
    """`groups` holds, for each run of rows, its length and the blocks that are not zero, by parameter position."""

    def __init__(
        self, params: Sequence[Tensor], groups: list[tuple[int, dict[int, Block]]], ranks: Ranks, dtype: torch.dtype
    ) -> None:
        self._sizes = [param.numel() for param in params]
        self._outer: dict[int, Outer] = {}
        for position, param in enumerate(params):
            found = [blocks[position] for _, blocks in groups if position in blocks]
            if ranks.count == 1 and found and all(isinstance(block, Outer) for block in found):
                self._outer[position] = _joined(
                    [(count, blocks.get(position)) for count, blocks in groups], param, dtype
                )
        self._dense_positions = [position for position in range(len(params)) if position not in self._outer]
        self._widths = [self._sizes[position] for position in self._dense_positions]
        counts = [count for count, _ in groups]
        dense = torch.empty(sum(counts), sum(self._widths), dtype=dtype, device=params[0].device)
        for band, (_, blocks) in zip(dense.split(counts), groups, strict=True):
            for position, target in zip(self._dense_positions, band.split(self._widths, 1), strict=True):
                block = blocks.get(position)
                target.zero_() if block is None else target.copy_(block.dense() if isinstance(block, Outer) else block)
        self._dense = ranks.gather(dense)

    def __len__(self) -> int:
        return len(self._dense)

    @property
    def gram_flops(self) -> float:
        factored = sum(b.left.shape[1] ** 2 * (b.left.shape[2] + b.right.shape[2]) for b in self._outer.values())
        return len(self) ** 2 * (self._dense.shape[1] + 2 * _DENSE_ADVANTAGE * factored)

    @property
    def elements(self) -> int:
        return self._dense.numel() + sum(block.left.numel() + block.right.numel() for block in self._outer.values())

    def equilibrate(self) -> Tensor:
        """Scale the columns to about one length, and return the scales.

        A factored block can only be scaled by a factor for each row of its parameter times one for each column.
        """
        squares = self._dense.square().sum(0)
        margins = {position: _margins(block) for position, block in self._outer.items()}
        total = sum((down.sum() for down, _ in margins.values()), squares.sum())
        tiny = torch.finfo(squares.dtype).tiny
        mean = (total / sum(self._sizes)).clamp_min(tiny)
        self._dense.mul_(dense := (squares / mean + _SHORTEST).rsqrt())
        scales = dict(zip(self._dense_positions, dense.split(self._widths), strict=True))
        for position, (down, across) in margins.items():
            left = (down / len(across) / mean + _SHORTEST).rsqrt()
            right = (across / across.mean().clamp_min(tiny) + _SHORTEST**0.5).rsqrt()
            self._outer[position] = Outer(self._outer[position].left * left, self._outer[position].right * right)
            scales[position] = torch.outer(left, right).flatten()
        return torch.cat([scales[position] for position in range(len(self._sizes))])

    def gram(self) -> Tensor:
        """MM'."""
        gram = _symmetric_product(self._dense)
        for block in self._outer.values():
            count, depth, _ = block.left.shape
            left, right = (side.flatten(0, 1) for side in (block.left, block.right))
            if depth == 1:
                gram.addcmul_(left @ left.T, right @ right.T)
            else:
                gram += (
                    (left @ left.T).mul_(right @ right.T).view(count, depth, -1).sum(1).view(count, count, -1).sum(2)
                )
        return gram

    def times(self, fine: Tensor) -> Tensor:
        """Mv."""
        parts = fine.to(self._dense).split(self._sizes)
        product = self._dense @ (torch.cat([parts[i] for i in self._dense_positions] or [parts[0][:0]]))
        for position, block in self._outer.items():
            product += ((block.left @ parts[position].view(block.left.shape[2], -1)) * block.right).sum((1, 2))
        return product

    def combine(self, weights: Tensor) -> Tensor:
        """M'y."""
        weights = weights.to(self._dense)
        dense = weights @ self._dense
        if not self._outer:
            return dense
        parts = dict(zip(self._dense_positions, dense.split(self._widths), strict=True))
        for position, block in self._outer.items():
            parts[position] = (
                (block.left * weights[:, None, None]).flatten(0, 1).T @ block.right.flatten(0, 1)
            ).flatten()
        return torch.cat([parts[position] for position in range(len(self._sizes))])


def _margins(block: Outer) -> tuple[Tensor, Tensor]:
    """The squared entries, summed for each row and each column of the parameter, as if the uses did not overlap."""
    left, right = (side.flatten(0, 1).square() for side in (block.left, block.right))
    return right.sum(1) @ left, left.sum(1) @ right


def _joined(blocks: list[tuple[int, Block | None]], param: Tensor, dtype: torch.dtype) -> Outer:
    """One above the other, padded with zeros to the same depth."""
    empty = [Outer(*(param.new_zeros(count, 1, size) for size in param.shape)) for count, _ in blocks]
    outers = [block if isinstance(block, Outer) else zero for (_, block), zero in zip(blocks, empty, strict=True)]
    depth = max(block.left.shape[1] for block in outers)

    def stacked(sides: list[Tensor]) -> Tensor:
        return torch.cat([functional.pad(side.to(dtype), (0, 0, 0, depth - side.shape[1])) for side in sides])

    return Outer(stacked([block.left for block in outers]), stacked([block.right for block in outers]))


def _symmetric_product(rows: Tensor) -> Tensor:
    """rows · rows', for little more than half the work: torch has no symmetric product of its own."""
    gram, band = rows.new_empty(len(rows), len(rows)), 128
    for start in range(0, len(rows), band):
        end = start + band
        gram[start:end, :end] = strip = rows[start:end] @ rows[:end].T
        gram[:start, start:end] = strip[:, :start].T
    return gram
