"""Watch one evaluation of the loss, to learn where its linear and convolutional layers are."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.nn import functional
from torch.overrides import TorchFunctionMode

BACKWARD_CALLS = (Tensor.backward, torch.autograd.backward)
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")

_BACKWARD_IN_CLOSURE = """the closure called backward(). SigmaSVD differentiates the loss itself, so only return it:

    def closure():
        return loss_function(model(x), y)

    optimizer.step(closure)

In a LightningModule, set `self.automatic_optimization = False` and do the same in `training_step`."""


@dataclass
class Call:
    """One call `output = function(input, weight, bias, **options)`."""

    function: Callable[..., Tensor]
    options: dict[str, Any]
    input: Tensor
    output: Tensor


@dataclass
class Layer:
    """All calls with one weight. `weight` and `bias` are positions in the parameter list."""

    weight: int
    bias: int | None
    calls: list[Call]

    @property
    def positions(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]


class Trace(TorchFunctionMode):
    """Works on functions rather than modules, since an optimizer is given parameters only."""

    def __init__(self, params: Sequence[Tensor], find_layers: bool) -> None:
        super().__init__()
        self._find_layers = find_layers
        self.layers: list[Layer] = []
        self.activation_bytes = 0
        self._params = params
        self._position = {id(p): i for i, p in enumerate(params)}
        self._by_weight: dict[int, Layer] = {}
        self._differentiates_inside = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in BACKWARD_CALLS:
            raise RuntimeError(_BACKWARD_IN_CLOSURE)
        self._differentiates_inside |= func is torch.autograd.grad
        if self._find_layers and func in (functional.linear, functional.conv2d) and torch.is_grad_enabled():
            result = self._call_layer(func, dict(zip(_ARGUMENTS, args, strict=False)) | kwargs)
        else:
            result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            self.activation_bytes += result.numel() * result.element_size()
        return result

    def _call_layer(self, function: Callable[..., Tensor], options: dict[str, Any]) -> Tensor:
        inputs, weight, bias = options.pop("input"), options.pop("weight"), options.pop("bias", None)
        position = self._position.get(id(weight))
        kind = Tensor if isinstance(inputs, torch.nn.Parameter) else type(inputs)
        # An object that only acts as a tensor, as torchphysics' points do, leaves this call unseen.
        dense = isinstance(inputs, Tensor) and inputs.layout == torch.strided and not inputs.is_nested
        dense = dense and _computes_as_usual(kind)
        if position is None or not dense or weight.ndim < 2 or options.get("groups", 1) != 1:
            return function(inputs, weight, bias, **options)
        if position not in self._by_weight:
            self._by_weight[position] = Layer(position, self._position.get(id(bias)), [])
            self.layers.append(self._by_weight[position])
        # The view separates this call's share of the input's gradient; the clone survives in-place activations.
        inputs = inputs.view_as(inputs) if kind is Tensor else inputs.as_subclass(Tensor)
        output = function(inputs, weight, bias, **options)
        self._by_weight[position].calls.append(Call(function, options, inputs, output))
        return output.clone() if kind is Tensor else output.clone().as_subclass(kind)

    def self_contained_layers(self, loss: Tensor) -> list[Layer]:
        """The layers whose parameters reach the loss through their calls alone: no penalty, tie or inner gradient."""
        if self._differentiates_inside:
            return []
        nodes = set(graph_nodes(loss))
        uses = Counter(id(getattr(child, "variable", None)) for node in nodes for child, _ in node.next_functions)
        return [
            layer
            for layer in self.layers
            if all(call.output.grad_fn in nodes for call in layer.calls)
            and all(uses[id(self._params[i])] == len(layer.calls) for i in layer.positions)
        ]


def _computes_as_usual(kind: type) -> bool:
    """Whether a subclass of Tensor only passes its type on to results."""
    return not any("__torch_function__" in vars(base) for base in kind.__mro__[: kind.__mro__.index(Tensor)])


def graph_nodes(loss: Tensor) -> Iterator[Node]:
    pending = [loss.grad_fn] if loss.grad_fn else []
    seen = set(pending)
    while pending:
        node = pending.pop()
        yield node
        children = {child for child, _ in node.next_functions if child is not None} - seen
        seen |= children
        pending.extend(children)


def leaf_ids(loss: Tensor) -> set[int]:
    """Of the leaves to which the loss's graph leads."""
    return {id(getattr(node, "variable", None)) for node in graph_nodes(loss)}
