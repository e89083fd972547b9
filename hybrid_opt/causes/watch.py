"""Watching one pass of `training_step` for the places at which mistakes are made."""

import inspect
import math
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from hybrid_opt.curvature.residual.nodes import Node
from hybrid_opt.curvature.vitals import DROPOUT, layers_of
from hybrid_opt.errors import is_library, place_of

DIFFERENCES = {"sub", "rsub", "subtract", "mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss"}
# They expect logits, or for `nll_loss` logarithms.
_LIKELIHOODS = {"cross_entropy", "binary_cross_entropy_with_logits", "log_softmax", "nll_loss"}
_BOUNDED = {"sigmoid", "tanh", "relu", "softplus", "softmax", "hardsigmoid", "elu", "gelu", "silu", "exp", "abs"}
_ATTENTION = inspect.signature(functional.multi_head_attention_forward)
# Of the queries, and of the samples. More would only take memory.
_MOST_QUERIES, _MOST_SAMPLES = 32, 4


@dataclass(frozen=True)
class Call:
    """An operation on two tensors, or a likelihood of one. `node` is its result's."""

    name: str
    operands: tuple[Tensor, ...]
    node: Node | None
    place: str


@dataclass(frozen=True)
class Attention:
    """`peak` is the mean of each row's largest weight, and `spread` the scores' standard deviation within a row."""

    place: str
    peak: Tensor
    spread: Tensor
    node: Node | None


class Watch(TorchFunctionMode):
    """Dropout is skipped, since it would hide the last activation."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._model, self._names = model, {id(part): name for name, part in model.named_modules()}
        self.calls: list[Call] = []
        self.attention: list[Attention] = []
        self.activations: dict[Node | None, str] = {}
        # Each layer's largest input, in the order in which they first ran.
        self.inputs: dict[str, Tensor] = {}
        # The tensors by which the step itself differentiates, and the parameters that it makes, with their place.
        self.differentiated: list[Tensor] = []
        self.made: dict[Tensor, str] = {}

    @contextmanager
    def watching(self) -> Iterator["Watch"]:
        with ExitStack() as stack:
            for name, layer in layers_of(self._model).items():
                if not isinstance(layer, torch.jit.ScriptModule):
                    stack.callback(layer.register_forward_pre_hook(partial(self._on_layer, name)).remove)
            stack.callback(nn.modules.module.register_module_parameter_registration_hook(self._on_parameter).remove)
            yield stack.enter_context(self)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if name in DROPOUT and args:
            return args[0]
        result = func(*args, **kwargs)
        if func is torch.autograd.grad:
            self.differentiated += args[1]
        elif func is functional.multi_head_attention_forward:
            self._on_attention(*_projected(_ATTENTION.bind(*args, **kwargs).arguments))
        elif name == "scaled_dot_product_attention" and len(args) > 1:
            self._on_attention(args[0], args[1], kwargs.get("scale"))
        elif isinstance(result, Tensor) and result.requires_grad:
            self._on_operation(name, tuple(arg for arg in args[:2] if isinstance(arg, Tensor)), result, args, kwargs)
        return result

    def _on_operation(self, name: str, operands: tuple[Tensor, ...], result: Tensor, args: Any, kwargs: Any) -> None:
        alike = len(operands) == 2 and operands[0].numel() == operands[1].numel() > 1
        spreads = alike and operands[0].shape != operands[1].shape
        if (name in _LIKELIHOODS and operands) or (alike and name in DIFFERENCES) or (spreads and name == "add"):
            self.calls.append(Call(name, operands, result.grad_fn, place(self._names)))
        if name in _BOUNDED:
            self.activations[result.grad_fn] = place(self._names)
        axis = kwargs.get("dim", args[1] if len(args) > 1 else None)
        if name == "softmax" and operands and isinstance(axis, int):
            self._on_scores(plain(operands[0]).movedim(axis, -1), result.grad_fn)

    def _on_attention(self, queries: Tensor, keys: Tensor, scale: float | None) -> None:
        """Masks are left out. They do not change how widely the scores spread."""
        if queries.is_nested or queries.shape[:-2] != keys.shape[:-2]:
            return
        queries, keys = (plain(part if part.ndim < 3 else part[:_MOST_SAMPLES]) for part in (queries, keys))
        self._on_scores(queries[..., -_MOST_QUERIES:, :] @ keys.mT * (scale or queries.shape[-1] ** -0.5), None)

    def _on_scores(self, scores: Tensor, node: Node | None) -> None:
        rows = scores.reshape(-1, scores.shape[-1])
        rows = rows[:: max(len(rows) // 256, 1)].float()
        # A masked score is far below any other. A row with few keys left is peaked whatever its scores.
        seen = rows > rows.amax(1, keepdim=True) - 9e3
        counts, rows = seen.sum(1), rows.where(seen, math.nan)
        spreads = (rows - rows.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
        peaks = rows.nan_to_num(-math.inf).softmax(1).amax(1)
        peak, spread = (figure.where(counts > 2, math.nan).nanmean() for figure in (peaks, spreads))
        self.attention.append(Attention(place(self._names), peak, spread, node))

    def _on_layer(self, name: str, layer: nn.Module, args: Any) -> None:
        if not (args and isinstance(source := args[0], Tensor)) or source.layout != torch.strided or source.is_nested:
            return
        largest = self.inputs[name].numel() if name in self.inputs else 0
        if source.is_floating_point() and source.ndim and source.numel() > largest:
            self.inputs[name] = source

    def _on_parameter(self, module: nn.Module, name: str, param: Tensor) -> None:
        if id(module) not in self._names:
            self.made[param] = place(self._names)


def name_of(func: Any) -> str:
    return str(getattr(func, "__name__", "")).strip("_")


def place(names: dict[int, str]) -> str:
    """Of the call under way: the name of the torch module that makes it, or else the line of the user's code."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").startswith("hybrid_opt.causes"):
            continue
        owner = names.get(id(frame.f_locals.get("self"))) if frame.f_code.co_varnames[:1] == ("self",) else None
        if not is_library(frame):
            return f"{owner}." * bool(owner) + place_of(frame, line)
        if owner and frame.f_code.co_name == "forward":
            return owner
    return "training_step"


def plain(tensor: Tensor) -> Tensor:
    return tensor.detach().as_subclass(Tensor).float()


def _projected(given: dict[str, Any]) -> tuple[Tensor, Tensor, None]:
    """The queries and keys of nn.MultiheadAttention, by sample and head. Its biases are left out."""
    joined = given["in_proj_weight"]
    weights = (given["q_proj_weight"], given["k_proj_weight"]) if joined is None else joined.chunk(3)[:2]
    sources = (part if part.ndim == 3 else part[:, None] for part in (given["query"], given["key"]))
    parts = (
        plain(source[:, :_MOST_SAMPLES]) @ plain(weight).T for source, weight in zip(sources, weights, strict=True)
    )
    queries, keys = (part.unflatten(-1, (given["num_heads"], -1)).permute(1, 2, 0, 3) for part in parts)
    return queries, keys, None
