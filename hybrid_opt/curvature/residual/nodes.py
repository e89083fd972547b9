"""Reading the nodes of an autograd graph."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

__all__ = ["Node", "as_signed", "inputs_of", "kind_of", "output_shape", "saved"]


def kind_of(node: Node) -> str:
    """The operation's name, such as "Mul" for MulBackward0."""
    return _kind(type(node))


@cache
def _kind(cls: type) -> str:
    # A user's autograd Function may bear the name of a built-in operation.
    return "Custom" if issubclass(cls, torch.autograd.function.BackwardCFunction) else cls.__name__.split("Backward")[0]


def inputs_of(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child is not None]


def output_shape(node: Node) -> torch.Size:
    return torch.Size(node._input_metadata[0].shape)


def saved(node: Node, name: str) -> Any:
    """What the node kept for its backward pass. A tensor is still part of the graph, and of no subclass."""
    value = getattr(node, f"_saved_{name}")
    return value.as_subclass(Tensor) if isinstance(value, Tensor) and type(value) is not Tensor else value


def as_signed(dim: int) -> int:
    """Nodes hand out negative axes as unsigned 64-bit numbers."""
    return dim - 2**64 if dim >= 2**63 else dim
