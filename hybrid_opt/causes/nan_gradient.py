"""The operation that turns a finite loss's gradient into NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hybrid_opt.causes.cause import NAN_GRADIENT, Cause
from hybrid_opt.causes.watch import name_of, place
from hybrid_opt.curvature.residual.nodes import Node, inputs_of, kind_of
from hybrid_opt.curvature.shards import entries
from hybrid_opt.curvature.trace import graph_nodes
from hybrid_opt.curvature.vitals import is_transformed

_AT_AN_END = "Keep its input off the ends of its range, as in `x.clamp(-1 + 1e-6, 1 - 1e-6)`."
_AT_ONE = "Keep its input above 1, as in `x.clamp(min=1 + 1e-6)`."
_AT_ZERO = "Keep its input away from zero, as in `(x + 1e-8).sqrt()`, or for a norm `(x.square().sum() + 1e-8).sqrt()`."
_WIDEN = " Do that on `x.float()`, since 16 bits would round such a constant away."
_CURES = {"acos": _AT_AN_END, "asin": _AT_AN_END, "atanh": _AT_AN_END, "acosh": _AT_ONE}
_MASK_FIRST = "Mask its input instead of its result, as in `torch.where(mask, x, 1.0)` before it."


@dataclass(frozen=True)
class Operation:
    name: str
    place: str
    is_finite: Tensor
    has_16_bits: bool


class _Labels(TorchFunctionMode):
    """Of each node of the graph, the call that made it."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._names = {id(part): name for name, part in model.named_modules()}
        self.operations: dict[Node, Operation] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in () if is_transformed() else result if isinstance(result, tuple | list) else [result]:
            if isinstance(part, Tensor) and part.grad_fn and part.grad_fn not in self.operations:
                narrow = any(isinstance(one, Tensor) and one.element_size() == 2 for one in args)
                self._label(part.grad_fn, Operation(name_of(func), place(self._names), _is_finite(part), narrow))
        return result

    def _label(self, last: Node, operation: Operation) -> None:
        pending = [last]
        while pending:
            if (node := pending.pop()) not in self.operations:
                self.operations[node] = operation
                pending += inputs_of(node)


def has_nan_gradient(loss: Tensor | None, params: list[Tensor]) -> bool:
    if loss is None or not (loss.requires_grad and _is_finite(loss)):
        return False
    return not all(
        _is_finite(part) for part in torch.autograd.grad(loss, params, allow_unused=True) if part is not None
    )


def nan_gradient(evaluate: Callable[[], Tensor | None], model: nn.Module, params: list[Tensor]) -> Cause | None:
    """An infinite slope that a later mask removes does no harm. So each is followed down to the weights."""
    with _Labels(model) as labels:
        loss = evaluate()
    if loss is None or not (loss.requires_grad and _is_finite(loss)):
        return None
    blamed: dict[Node, Node] = {}

    def pass_on(node: Node, made: tuple[Tensor | None, ...], given: Any) -> None:
        for (child, _), gradient in zip(node.next_functions, made, strict=False):
            if child and gradient is not None and not _is_finite(gradient):
                blamed.setdefault(child, blamed.get(node, node))

    handles = [node.register_hook(partial(pass_on, node)) for node in graph_nodes(loss)]
    try:
        torch.autograd.grad(loss, params, allow_unused=True)
    finally:
        for handle in handles:
            handle.remove()
    trained = set(params)
    reached = [origin for node, origin in blamed.items() if getattr(node, "variable", None) in trained]
    if not reached or not (operation := labels.operations.get(reached[0])):
        return None
    return _described(operation, kind_of(reached[0]).lower(), float(loss.detach()), len(reached))


def _described(operation: Operation, kind: str, loss: float, reached: int) -> Cause:
    name = f"`{operation.name}`" + f" (in its {kind})" * (kind not in (operation.name, "custom"))
    seen = f"The loss is {loss:.3g}, but the gradient of {name} is NaN or infinite, and that reaches {reached} tensors."
    if not operation.is_finite:
        seen += " Its result is not finite either. A later `where` or mask hides that, but only from the loss."
        return Cause(NAN_GRADIENT, operation.place, seen, _MASK_FIRST)
    return Cause(NAN_GRADIENT, operation.place, seen, _CURES.get(kind, _AT_ZERO) + _WIDEN * operation.has_16_bits)


def _is_finite(tensor: Tensor) -> Tensor:
    return entries(tensor.detach()).isfinite().all()
