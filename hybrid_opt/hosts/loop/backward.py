"""What a backward pass shows of the loss that the user really trains on."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.runtime.isolation import with_attributes


def watch_backward(loss: Tensor, params: set[Tensor], on_other_terms: Callable[[], None]) -> ExitStack:
    """Closing the result ends the watch. No hook on the loss could show what has been added to it."""
    backward, watch, has_begun = torch.autograd.backward, ExitStack(), False

    def watched(roots: Any, *args: Any, **kwargs: Any) -> None:
        nonlocal has_begun
        if isinstance(roots, Tensor):
            nodes = _nodes(roots, loss)
            # An earlier pass may be another model's, whose gradients are cleared again.
            has_begun |= loss.grad_fn in nodes
            if has_begun and any(getattr(node, "variable", None) in params for node in nodes):
                on_other_terms()
        # A pass inside this one, as of a reversible layer, is part of it.
        with with_attributes(torch.autograd, backward=backward):
            backward(roots, *args, **kwargs)

    watch.enter_context(with_attributes(torch.autograd, backward=watched))
    return watch


def _nodes(root: Tensor, loss: Tensor) -> set[Any]:
    """Of the graph of `root`, without those that it reaches only through the loss."""
    nodes: list[Any] = [root.grad_fn]
    seen: set[Any] = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [] if node is loss.grad_fn else [source for source, _ in node.next_functions]
    return seen
