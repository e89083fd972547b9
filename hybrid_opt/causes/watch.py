"""Watching one pass of `training_step` for the places at which mistakes are made."""

import inspect
import math
import operator
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from hybrid_opt.causes.graph import source_of
from hybrid_opt.curvature.residual.nodes import Node
from hybrid_opt.curvature.vitals import DROPOUT, is_transformed, layers_of
from hybrid_opt.errors import is_library, place_of

DIFFERENCES = {"sub", "rsub", "subtract", "mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss"}
# They expect logits, or for `nll_loss` logarithms.
_LIKELIHOODS = {"cross_entropy", "binary_cross_entropy_with_logits", "log_softmax", "nll_loss"}
PAIRINGS = {"add", "mul"}
_RANGES = dict.fromkeys(("sigmoid", "softmax", "hardsigmoid"), (0.0, 1.0)) | {"tanh": (-1.0, 1.0), "relu6": (0.0, 6.0)}
_RANGES |= dict.fromkeys(("relu", "softplus", "exp", "abs"), (0.0, math.inf))
_RANGES |= {"elu": (-1.0, math.inf), "gelu": (-0.17, math.inf), "silu": (-0.28, math.inf)}
_CLAMPS = {"clamp": ("min", "max"), "clip": ("min", "max"), "hardtanh": ("min_val", "max_val")}
_AFFINE = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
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
class Bounded:
    """An activation's result, perhaps scaled and shifted since."""

    name: str
    place: str
    low: float
    high: float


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
        self.bounded: dict[Node | None, Bounded] = {}
        # Each layer's largest input, in the order in which they first ran.
        self.inputs: dict[str, Tensor] = {}
        # The tensors by which the step itself differentiates, and the parameters that it makes, with their place.
        self.differentiated: list[Tensor] = []
        self.made: dict[Tensor, str] = {}
        self.is_differentiating = False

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
        if is_transformed():
            self.is_differentiating = True
        elif func is torch.autograd.grad:
            self.is_differentiating = True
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
        if (name in _LIKELIHOODS and operands) or (alike and name in DIFFERENCES) or (spreads and name in PAIRINGS):
            self.calls.append(Call(name, operands, result.grad_fn, place(self._names)))
        if operands and (bounded := self._bounds(name, operands[0], args[1:], kwargs)):
            self.bounded[result.grad_fn] = bounded
        axis = kwargs.get("dim", args[1] if len(args) > 1 else None)
        if name == "softmax" and operands and isinstance(axis, int):
            self._on_scores(plain(operands[0]).movedim(axis, -1), result.grad_fn)

    def _bounds(self, name: str, source: Tensor, others: Any, kwargs: Any) -> Bounded | None:
        if name in _RANGES:
            return Bounded(name, place(self._names), *_RANGES[name])
        if name in _CLAMPS:
            given = dict(zip(_CLAMPS[name], others, strict=False)) | kwargs
            low, high = (value if isinstance(value := given.get(key), float | int) else None for key in _CLAMPS[name])
            return Bounded(
                name, place(self._names), -math.inf if low is None else low, math.inf if high is None else high
            )
        number = others[0] if others and isinstance(others[0], float | int) else 0
        if name in _AFFINE and number and (before := self.bounded.get(source_of(source))):
            low, high = sorted(_AFFINE[name](bound, number) for bound in (before.low, before.high))
            return replace(before, low=low, high=high)
        return None

    def _on_attention(self, queries: Tensor, keys: Tensor, scale: float | None) -> None:
        """Masks are left out. They do not change how widely the scores spread."""
        if queries.is_nested or queries.shape[:-2] != keys.shape[:-2]:
            return
        queries, keys = (plain(part if part.ndim < 3 else part[:_MOST_SAMPLES]) for part in (queries, keys))
        self._on_scores(queries[..., -_MOST_QUERIES:, :] @ keys.mT * (scale or queries.shape[-1] ** -0.5), None)

    def _on_scores(self, scores: Tensor, node: Node | None) -> None:
        rows = scores.reshape(-1, scores.shape[-1])
        # A few weights that mix whole branches are no attention.
        if len(rows) < _MOST_SAMPLES:
            return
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
        if is_transformed():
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
