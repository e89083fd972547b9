"""What a backward pass shows of the loss that the user really trains on."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.runtime.isolation import with_attributes


def watch_next_backward(loss: Tensor, params: set[Tensor], on_other_terms: Callable[[], None]) -> ExitStack:
    """Closing the result ends the watch. No hook on the loss could show what has been added to it."""
    backward, watch = torch.autograd.backward, ExitStack()

    def watched(roots: Any, *args: Any, **kwargs: Any) -> None:
        watch.close()
        if isinstance(roots, Tensor) and _has_other_terms(roots, loss, params):
            on_other_terms()
        backward(roots, *args, **kwargs)

    watch.enter_context(with_attributes(torch.autograd, backward=watched))
    return watch


def _has_other_terms(root: Tensor, loss: Tensor, params: set[Tensor]) -> bool:
    """Whether `root` depends on the loss, and on some of `params` by another way too."""
    nodes: list[Any] = [root.grad_fn]
    seen: set[Any] = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [] if node is loss.grad_fn else [source for source, _ in node.next_functions]
    return loss.grad_fn in seen and any(getattr(node, "variable", None) in params for node in seen)
