"""Every sample's gradient, kept as the factors that a backward pass leaves behind and never formed."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.residual.rows import Block, Outer, stays_factored

# From this many rows a bucket, a product for each use is efficient, and joining the uses would only copy them.
_DEEP = 3


@dataclass(frozen=True)
class Piece:
    """Row i adds left[i] ⊗ right[i], or left[i] alone, to the gradient of sample `owners[i]`, by default sample i."""

    left: Tensor
    right: Tensor | None = None
    owners: Tensor | None = None

    def times(self, part: Tensor) -> Tensor:
        if self.right is None:
            return self.left @ part
        matrix = part.view(self.left.shape[1], -1)
        if len(matrix) < matrix.shape[1]:
            return (self.right @ matrix.T).mul_(self.left).sum(1)
        return (self.left @ matrix).mul_(self.right).sum(1)

    def add_combination(self, weights: Tensor, part: Tensor) -> None:
        weights = weights if self.owners is None else weights[self.owners]
        if self.right is None:
            part.addmv_(self.left.T, weights)
        elif self.left.shape[1] < self.right.shape[1]:
            part.view(self.left.shape[1], -1).addmm_((self.left * weights[:, None]).T, self.right)
        else:
            part.view(self.left.shape[1], -1).addmm_(self.left.T, self.right * weights[:, None])


@dataclass(frozen=True)
class SampleGradients:
    """The matrix J of `count` rows. `pieces` is keyed by parameter position, as are the flat `parts` of a vector."""

    count: int
    pieces: dict[int, list[Piece]]

    def product_seconds(self, dtype: torch.dtype) -> float:
        pieces = [piece for group in self.pieces.values() for piece in group]
        paired = [(piece.left, piece.right) for piece in pieces if piece.right is not None]
        elements = sum(piece.left.numel() for piece in pieces) + sum(4 * right.numel() for _, right in paired)
        flops = sum(2 * left.numel() * right.shape[1] for left, right in paired)
        return cost.seconds(calls=2 * len(pieces) + 3 * len(paired), elements=elements, flops=flops, dtype=dtype)

    def times(self, parts: Sequence[Tensor]) -> Tensor:
        """Jv."""
        total = parts[0].new_zeros(self.count)
        for position, pieces in self.pieces.items():
            for piece in pieces:
                rows = piece.times(parts[position])
                total.add_(rows) if piece.owners is None else total.index_add_(0, piece.owners, rows)
        return total

    def add_combination(self, weights: Tensor, parts: Sequence[Tensor]) -> None:
        """Add J'·`weights` to `parts`."""
        for position, pieces in self.pieces.items():
            for piece in pieces:
                piece.add_combination(weights, parts[position])

    def summed(self, size: int) -> dict[int, Block]:
        """The sums of each `size` neighbouring rows. Fewer than that are left over at the end, and left out."""
        count, blocks = self.count // size, {}
        places: dict[int, Tensor] = {}

        def bucketed(side: Tensor, owners: Tensor | None) -> Tensor:
            if owners is None:
                return side[: count * size].reshape(count, size, -1)
            if id(owners) not in places:
                places[id(owners)] = _places(owners // size, count)
            return functional.pad(side, (0, 0, 0, 1))[places[id(owners)]]

        for position, pieces in self.pieces.items():
            lefts = [bucketed(piece.left, piece.owners) for piece in pieces]
            rights = [bucketed(piece.right, piece.owners) for piece in pieces if piece.right is not None]
            blocks[position] = _block(lefts, rights)
        return blocks


def _places(buckets: Tensor, count: int) -> Tensor:
    """For each bucket, the rows that belong to it, padded with the index after the last row."""
    rows = (buckets < count).nonzero()[:, 0]
    ordered, order = buckets[rows].sort(stable=True)
    sizes = ordered.bincount(minlength=count)
    places = rows.new_full((count, max(int(sizes.max()), 1)), len(buckets))
    places[ordered, torch.arange(len(rows), device=rows.device) - (sizes.cumsum(0) - sizes)[ordered]] = rows[order]
    return places


def _block(lefts: list[Tensor], rights: list[Tensor]) -> Block:
    if not rights:
        return sum((left.sum(1) for left in lefts[1:]), lefts[0].sum(1))
    factored = stays_factored(sum(left.shape[1] for left in lefts), (lefts[0].shape[2], rights[0].shape[2]))
    if factored or lefts[0].shape[1] < _DEEP:
        joined = Outer(torch.cat(lefts, 1), torch.cat(rights, 1))
        return joined if factored else joined.dense()
    total = torch.bmm(lefts[0].mT, rights[0])
    for left, right in zip(lefts[1:], rights[1:], strict=True):
        total.baddbmm_(left.mT, right)
    return total.flatten(1)
