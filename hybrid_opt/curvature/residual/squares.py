"""The squares in a loss, read off its autograd graph: loss ≈ Σ weight · residual² + a remainder.

The search goes down from the loss through sums, scalings and reshapes, and stops at the first square on each path. So
it never reaches a square inside the model or the equation. A weight is the loss's slope in that square, which also
covers masks, learnt weights, and a root or a logarithm of the sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from hybrid_opt.curvature.residual.nodes import Node, as_signed, inputs_of, kind_of, output_shape, saved

_RESHAPES = {"Alias", "AsStrided", "Clone", "Expand", "Permute", "ReshapeAlias", "Squeeze", "T", "ToCopy", "Transpose"}
_RESHAPES |= {"UnsafeView", "Unsqueeze", "View", "Select", "Slice", "Cat", "Stack"}
_PICKS = {"Gather", "Index", "IndexSelect", "MaskedFill", "MaskedSelect", "Split", "SplitWithSizes", "Unbind", "Where"}
_PICKS |= {"NanToNum"}
_WRITES = {"Copy", "CopySlices", "Fill", "IndexAdd", "IndexPut", "ScatterAdd"}
_SUMS = {"Add", "Cumsum", "Dot", "Mean", "Mul", "Nansum", "Neg", "Rsub", "Sqrt", "Sub", "Sum"}
_PASSED = _RESHAPES | _PICKS | _WRITES | _SUMS
# For each product, the names under which its node saves the two factors.
_FACTORS = {"Mul": ("self", "other"), "Dot": ("self", "tensor"), "Mm": ("self", "mat2"), "Bmm": ("self", "mat2")}
_NORM_ORDERS = {"LinalgVectorNorm": "ord", "Norm": "p", "Dist": "p"}
_MEAN_REDUCTION = 1


@dataclass(frozen=True)
class Square:
    """The output of `node` is factor · residual². If it sums those, `shape` is its own with the summed axes kept."""

    node: Node
    residual: Tensor
    factor: Tensor | float = 1.0
    shape: torch.Size | None = None

    def weight(self, slope: Tensor) -> Tensor:
        return ((slope if self.shape is None else slope.reshape(self.shape)) * self.factor).to(self.residual.dtype)


@dataclass(frozen=True)
class Term:
    """Its share of the loss is ‖scale · residual‖². `scale` is flat and constant."""

    residual: Tensor
    scale: Tensor


class Squares:
    """A penalty on the parameters themselves would add a residual for each of them, so it joins the remainder."""

    def __init__(self, loss: Tensor) -> None:
        self._loss = loss
        found, dead_ends = _search(loss.grad_fn)
        fitted = [square for square in found if not _is_parameter(square.residual)]
        self._squares = fitted if fitted or dead_ends else found
        self._incomplete = dead_ends or len(self._squares) < len(found)

    def __bool__(self) -> bool:
        return bool(self._squares)

    @property
    def has_remainder(self) -> bool:
        """Whether the terms leave out a part of the gradient. A square with a negative weight is left out."""
        return self._incomplete or bool(torch.stack([weight.min() for weight in self._weights]).min() < 0)

    @cached_property
    def terms(self) -> list[Term]:
        return [
            Term(square.residual, weight.clamp_min(0).sqrt().expand_as(square.residual).reshape(-1))
            for square, weight in zip(self._squares, self._weights, strict=True)
        ]

    @cached_property
    def _weights(self) -> list[Tensor]:
        slopes = torch.autograd.grad(self._loss, [GradientEdge(s.node, 0) for s in self._squares], retain_graph=True)
        return [square.weight(slope.as_subclass(Tensor)) for square, slope in zip(self._squares, slopes, strict=True)]


def _search(root: Node | None) -> tuple[list[Square], bool]:
    """The outermost squares, in an order that repeats, and whether any path ends without one."""
    found, dead_ends = [], False
    pending, seen = [root] if root else [], set()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        kind, inputs = kind_of(node), inputs_of(node)
        if (square := _as_square(node, kind)) and not square.residual.is_complex():
            found.append(square)
        elif kind == "Div":
            # A variance or a norm that divides is no residual.
            numerator = node.next_functions[0][0]
            pending += [numerator] if numerator else []
            dead_ends |= inputs != [numerator]
        elif _is_linear_in_squares(node, kind):
            pending += inputs
        else:
            dead_ends = True
    return [square for square in found if square.residual.numel()], dead_ends


def _is_linear_in_squares(node: Node, kind: str) -> bool:
    """Or a function of one number, such as a logarithm of the whole sum."""
    inputs = inputs_of(node)
    if kind in _PASSED or len(inputs) != 1:
        return kind in _PASSED
    is_scalar = output_shape(node).numel() == output_shape(inputs[0]).numel() == 1
    of_sums = kind in ("Log", "Log1p", "Pow") and kind_of(inputs[0]) in ("Mean", "Sum")
    return is_scalar or of_sums or kind in ("Mm", "Mv") or (kind == "Pow" and _is_norm(_unscaled(inputs[0])))


def _as_square(node: Any, kind: str) -> Square | None:
    if kind == "MseLoss":
        residual = saved(node, "self") - saved(node, "target")
        return Square(node, residual, 1 / max(residual.numel(), 1) if node._saved_reduction == _MEAN_REDUCTION else 1)
    if kind == "Pow" and len(inputs_of(node)) == 1 and bool((torch.as_tensor(node._saved_exponent) == 2).all()):
        (inner,) = inputs_of(node)
        # Without the absolute value, the residual stays smooth where it changes sign.
        residual = saved(inner if kind_of(inner) == "Abs" else node, "self")
        return None if _is_norm(_unscaled(inner)) else Square(node, residual)
    if _is_norm(node):
        return _norm_square(node, kind)
    if kind in _FACTORS and len(inputs_of(node)) == 2:
        return _product_square(node, kind)
    return None


def _is_norm(node: Any) -> bool:
    order = _NORM_ORDERS.get(kind_of(node))
    return order is not None and getattr(node, f"_saved_{order}", 2) in (2, None)


def _norm_square(node: Any, kind: str) -> Square:
    """‖r‖ has the slope of r² / (2‖r‖)."""
    residual = saved(node, "self") - saved(node, "other") if kind == "Dist" else saved(node, "self")
    dims = [as_signed(dim) for dim in getattr(node, "_saved_dim", None) or ()]
    norm = torch.linalg.vector_norm(residual.detach(), dim=dims or None, keepdim=True)
    return Square(node, residual, (0.5 / norm).where(norm > 0, 0.0), norm.shape)


def _product_square(node: Node, kind: str) -> Square | None:
    """Two factors that are equal but for constants: r * r, w * r * r, r @ r, or one expression written twice."""
    left, right = (saved(node, name) for name in _FACTORS[kind])
    shape = None
    if kind != "Mul":
        rows = len(left) if kind == "Bmm" else 1
        if output_shape(node).numel() != rows:
            return None
        shape = torch.Size([rows, *[1] * (left.ndim - 1)])
    if node.next_functions[0] == node.next_functions[1]:
        return Square(node, left, 1.0, shape)
    left_constant, right_constant = _constant_in(left), _constant_in(right)
    if kind != "Mul":
        right, right_constant = right.reshape(left.shape), right_constant.reshape(left.shape)
    one, other = left.detach() * right_constant, right.detach() * left_constant
    if one.shape != other.shape or not torch.allclose(one, other, rtol=8 * torch.finfo(one.dtype).eps, atol=0):
        return None
    ratio = (right_constant / left_constant).where(left_constant != 0, 0.0)
    return Square(node, left.expand_as(one), ratio, shape)


def _is_scaling(node: Node) -> bool:
    kind = kind_of(node)
    divides_a_constant = kind == "Div" and node.next_functions[0][0] is None
    return kind in ("Mul", "Div", "Neg") and len(inputs_of(node)) == 1 and not divides_a_constant


def _unscaled(node: Node) -> Node:
    while _is_scaling(node):
        (node,) = inputs_of(node)
    return node


def _constant_in(factor: Tensor) -> Tensor:
    """The product of the constants that were last multiplied into `factor`, in its shape."""
    constant, node, shape = factor.new_ones(()), factor.grad_fn, factor.shape
    # Turning a vector keeps the order of its entries.
    while node and kind_of(node) in ("Permute", "T", "Transpose") and factor.numel() == max(factor.shape, default=1):
        (node,) = inputs_of(node)
        shape = output_shape(node)
    while node and _is_scaling(node):
        kind, on_the_left = kind_of(node), node.next_functions[0][0] is None
        value = -1 if kind == "Neg" else saved(node, "self" if on_the_left else "other")
        constant, node = constant / value if kind == "Div" else constant * value, inputs_of(node)[0]
    return constant.expand(shape).reshape(factor.shape)


def _is_parameter(residual: Tensor) -> bool:
    pending = [residual.grad_fn] if residual.grad_fn else []
    while pending:
        node = pending.pop()
        if kind_of(node) not in (*_RESHAPES, "AccumulateGrad"):
            return False
        pending += inputs_of(node)
    return True
