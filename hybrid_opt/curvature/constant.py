"""The part of a loss that no weight can change, such as a log-likelihood's normalization."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from hybrid_opt.curvature.residual.nodes import Node, inputs_of, kind_of

_LINEAR = {"Add", "Alias", "Cat", "Clone", "Expand", "Index", "Mean", "Neg", "Rsub", "Select", "Slice", "Squeeze"}
_LINEAR |= {"Stack", "Sub", "Sum", "ToCopy", "UnsafeView", "Unsqueeze", "View"}


def has_constant(loss: Tensor) -> bool:
    """From the graph alone, which does not hold its value. A compiled function may hide one."""
    return any(_is_offset(node) or "Compiled" in node.name() for node in _top(loss))


def constant_in(closure: Callable[[], Tensor | None]) -> float:
    """The constants that are added on the way from the loss's terms to its value.

    The 1 in 1 − dice does not count: where something is taken from a constant, zero is the natural goal.
    """
    from torch.utils._python_dispatch import TorchDispatchMode

    added: list[tuple[Tensor, Any, bool]] = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            name, kwargs = op.overloadpacket.__name__.rstrip("_"), kwargs or {}
            live = [getattr(part, "requires_grad", False) for part in args[:2]]
            if name not in ("add", "sub", "rsub") or sum(live) != 1:
                return op(*args, **kwargs)
            alpha = (args[2] if len(args) > 2 else kwargs.get("alpha", 1)) * (1 if name == "add" else -1)
            factors = (alpha, 1) if name == "rsub" else (1, alpha)
            constant = args[live[0]] * factors[live[0]]
            added.append((result := op(*args, **kwargs), constant, factors[live[1]] < 0))
            return result

    with Watch():
        loss = closure()
    if loss is None:
        return math.nan
    nodes, total = set(filter(_is_offset, _top(loss))), loss.new_zeros(())
    # Emptied, since a class lives until the garbage collector runs, and with it the graph.
    while added:
        result, constant, minuend = added.pop(0)
        if result.grad_fn in nodes:
            (slope,) = torch.autograd.grad(loss, [GradientEdge(result.grad_fn, 0)], retain_graph=True)
            counts = (slope < 0) | (result.detach() < 0) if minuend else True
            total = total + (slope * constant * counts).sum()
    return float(total.detach())


def _is_offset(node: Node) -> bool:
    return kind_of(node) in ("Add", "Sub", "Rsub") and len(inputs_of(node)) == 1


def _top(loss: Tensor) -> set[Node]:
    """The nodes in whose results the loss is linear."""
    pending, seen = [loss.grad_fn] if loss.grad_fn else [], set()
    while pending:
        node = pending.pop()
        kind, inputs = kind_of(node), inputs_of(node)
        scales = kind in ("Mul", "Div") and len(inputs) == 1 and (kind == "Mul" or node.next_functions[0][0])
        if node not in seen and (scales or kind in _LINEAR):
            pending += inputs
        seen.add(node)
    return seen
