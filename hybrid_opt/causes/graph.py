"""Questions to the autograd graph of one loss."""

from collections.abc import Iterator

from torch import Tensor, nn

from hybrid_opt.curvature.residual.nodes import Node, inputs_of, kind_of
from hybrid_opt.curvature.trace import graph_nodes

_VIEWS = {"Alias", "Clone", "Expand", "Index", "Permute", "ReshapeAlias", "Select", "Slice", "Squeeze", "T", "ToCopy"}
_VIEWS |= {"Transpose", "UnsafeView", "Unsqueeze", "View"}
_SIZES = {"Abs", "Cosh", "LinalgVectorNorm", "Norm", "Pow"}
# From a difference to the loss: its size is taken, and averaged.
_AVERAGING = (
    _VIEWS | _SIZES | {"Add", "Cat", "Gather", "Log", "Log10", "MaskedSelect", "Mean", "Neg", "NllLoss", "Sqrt"}
)
_AVERAGING |= {"Stack", "Sub", "Sum"}
# These also treat each entry by itself, as in a quantile loss or a focal one. But layers use them too.
_BY_ENTRY = {"Clamp", "ClampMin", "Div", "Maximum", "Mul", "Relu", "Softplus", "Where"}


def averaged_nodes(loss: Tensor, loosely: bool = False) -> set[Node]:
    """Those whose results go straight into the loss, with no layer, minimum or kernel in between."""
    pending, seen = [loss.grad_fn] if loss.grad_fn else [], set()
    while pending:
        node = pending.pop()
        kind, inputs = kind_of(node), inputs_of(node)
        scales = kind in ("Mul", "Div") and len(set(inputs)) == 1
        if node not in seen and (kind in _AVERAGING or scales or (loosely and kind in _BY_ENTRY)):
            pending += inputs
        seen.add(node)
    return seen


def sized_nodes(averaged: set[Node]) -> set[Node | None]:
    """Those whose result's size is taken as it is, with no other term added first."""
    squares = [node for node in averaged if kind_of(node) == "Mul" and len(inputs_of(node)) > len(set(inputs_of(node)))]
    takers = [*squares, *(node for node in averaged if kind_of(node) in _SIZES)]
    return {_past_views(inputs_of(node)[0]) for node in takers}


def source_of(tensor: Tensor) -> Node | None:
    """The operation that made its values, whatever has become of their shape since."""
    return _past_views(tensor.grad_fn)


def _past_views(node: Node | None) -> Node | None:
    while node and kind_of(node) in _VIEWS:
        node = inputs_of(node)[0]
    return node


def leaves_of(tensor: Tensor) -> Iterator[Tensor]:
    if tensor.grad_fn is None and tensor.requires_grad:
        yield tensor
    yield from (node.variable for node in graph_nodes(tensor) if hasattr(node, "variable"))


def is_learnt(tensor: Tensor) -> bool:
    """Whether it depends on a parameter. A target does not, though a PINN's may require a gradient."""
    return any(isinstance(leaf, nn.Parameter) for leaf in leaves_of(tensor))
