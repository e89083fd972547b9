"""Where a graph uses the parameters row by row, in the forward pass and in the passes that inner derivatives added.

The gradient that flows through such a use is a sum over its rows, and each row's part is an outer product. Where a row
feeds one residual only, that part is a piece of this residual's own gradient.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hybrid_opt.curvature.residual.nodes import Node, kind_of, output_shape, saved

# From the slope at the use's output to two matrices: row i adds left[i] ⊗ right[i] to the gradient, or left[i] alone.
Factors = Callable[[Tensor], tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class Use:
    node: Node
    position: int
    rows: int
    factors: Factors


def find_uses(root: Node, positions: dict[int, int]) -> tuple[list[Use], set[int]]:
    """The uses below `root`, and the positions of the parameters that are also used in some other way.

    `positions` maps the `id` of each parameter to its position.
    """
    uses: list[Use] = []
    others: set[int] = set()
    for node, slot, param, flipped in _consumers(root):
        if (position := positions.get(id(param))) is None:
            continue
        if found := not param.is_complex() and _rule(node, slot, param, flipped):
            uses.append(Use(node, position, *found))
        else:
            others.add(position)
    return [use for use in uses if use.position not in others], others


def _consumers(root: Node) -> Iterator[tuple[Node, int, Tensor, bool]]:
    """Each node that takes a leaf, with the argument's number, the leaf, and whether it is transposed."""
    pending, seen = [root], {root}
    while pending:
        node = pending.pop()
        for slot, (child, _) in enumerate(node.next_functions):
            if child is None:
                continue
            source, flipped = child, False
            while (kind := kind_of(source)) in ("T", "Alias", "ToCopy") or _is_transpose(source, kind):
                source, flipped = source.next_functions[0][0], flipped ^ (kind not in ("Alias", "ToCopy"))  # type: ignore[assignment]
            if kind == "AccumulateGrad":
                yield node, slot, source.variable, flipped  # type: ignore[attr-defined]
            elif source not in seen:
                seen.add(source)
                pending.append(source)


def _is_transpose(node: Node, kind: str) -> bool:
    return kind == "Permute" and saved(node, "dims") == (1, 0)


def _rule(node: Node, slot: int, param: Tensor, flipped: bool) -> tuple[int, Factors] | None:
    kind, shape = kind_of(node), output_shape(node)
    if kind in ("Addmm", "Mm") and slot == len(node.next_functions) - 1:
        return shape[0], partial(_product, node, "mat1" if kind == "Addmm" else "self", flipped)
    width = shape[-1] if len(shape) > 1 else 1
    if not shape.numel() or (param.numel() > 1 and (flipped or not param.shape[-1] == param.numel() == width)):
        return None
    rows = shape.numel() // width
    if kind in ("Add", "Sub") or (kind, slot) in (("Addmm", 0), ("NativeLayerNorm", 2)):
        sign = -1 if (kind, slot) == ("Sub", 1) else 1
        return rows, partial(_broadcast, rows, param, None if sign == 1 else lambda: -1)
    if kind == "Mul":
        return rows, partial(_broadcast, rows, param, lambda: saved(node, "self" if slot else "other").detach())
    if (kind, slot) == ("NativeLayerNorm", 1):
        return rows, partial(_broadcast, rows, param, partial(_normalized_input, node))
    return None


def _product(node: Node, name: str, flipped: bool, slope: Tensor) -> tuple[Tensor, Tensor]:
    inputs = saved(node, name).detach()
    return (slope, inputs) if flipped else (inputs, slope)


def _broadcast(
    rows: int, param: Tensor, other: Callable[[], Tensor | int] | None, slope: Tensor
) -> tuple[Tensor, None]:
    parts = (slope if other is None else slope * other()).reshape(rows, -1)
    return parts.sum(1, keepdim=True) if param.numel() == 1 else parts, None


@torch.no_grad()
def _normalized_input(node: Node) -> Tensor:
    return (saved(node, "input") - saved(node, "result1")) * saved(node, "result2")
