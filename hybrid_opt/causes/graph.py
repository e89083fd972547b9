"""Questions to the autograd graph of one loss."""

from collections.abc import Iterator

from torch import Tensor, nn

from hybrid_opt.curvature.residual.nodes import Node, inputs_of, kind_of
from hybrid_opt.curvature.trace import graph_nodes

_VIEWS = {"Alias", "Clone", "Expand", "Index", "Permute", "ReshapeAlias", "Select", "Slice", "Squeeze", "T", "ToCopy"}
_VIEWS |= {"Transpose", "UnsafeView", "Unsqueeze", "View"}
# From a difference to the loss: its size is taken, and averaged.
_AVERAGING = _VIEWS | {
    "Abs",
    "Add",
    "Cat",
    "Cosh",
    "Gather",
    "LinalgVectorNorm",
    "Log",
    "Log10",
    "MaskedSelect",
    "Mean",
}
_AVERAGING |= {"Neg", "NllLoss", "Norm", "Pow", "Sqrt", "Stack", "Sub", "Sum"}


def averaged_nodes(loss: Tensor) -> set[Node]:
    """Those whose results go straight into the loss, with no layer, minimum or kernel in between."""
    pending, seen = [loss.grad_fn] if loss.grad_fn else [], set()
    while pending:
        node = pending.pop()
        kind, inputs = kind_of(node), inputs_of(node)
        if node not in seen and (kind in _AVERAGING or (kind in ("Mul", "Div") and len(set(inputs)) == 1)):
            pending += inputs
        seen.add(node)
    return seen


def source_of(tensor: Tensor) -> Node | None:
    """The operation that made its values, whatever has become of their shape since."""
    node = tensor.grad_fn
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
