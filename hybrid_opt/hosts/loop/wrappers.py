"""What DDP, `torch.compile`, Fabric and Accelerate put around a model and an optimizer.

Their classes are known by name, so that none of those packages is imported.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from hybrid_opt.curvature import shards
from hybrid_opt.runtime.isolation import with_attributes

# With the attribute that holds what each one wraps.
_MODELS = {
    "_FabricModule": "_forward_module",
    "OptimizedModule": "_orig_mod",
    "DistributedDataParallel": "module",
    "DataParallel": "module",
    "DeepSpeedEngine": "module",
}
_OPTIMIZERS = ("_FabricOptimizer", "AcceleratedOptimizer")
_UNSUPPORTED = {
    "DeepSpeedEngine": "DeepSpeed keeps the weights and takes the steps",
    "FullyShardedDataParallel": "the first FSDP flattens the weights; use fully_shard",
    "DataParallel": "DataParallel runs copies of the model; use DistributedDataParallel",
}


def _names(value: Any) -> list[str]:
    return [kind.__name__ for kind in type(value).__mro__]


def layers_of(model: nn.Module) -> list[nn.Module]:
    """From the outermost wrapper to the model itself."""
    inner = next((_MODELS[name] for name in _names(model) if name in _MODELS), None)
    return [model, *layers_of(getattr(model, inner))] if inner else [model]


def inner_optimizer(optimizer: Any) -> Optimizer:
    return inner_optimizer(optimizer.optimizer) if set(_names(optimizer)) & set(_OPTIMIZERS) else optimizer


def obstacle(model: nn.Module, mode: str) -> str | None:
    names = (name for layer in layers_of(model) for name in _names(layer))
    if any(map(shards.is_sharded, model.parameters())):
        if mode == "always":
            return "sharded weights have no second derivatives"
        if not shards.is_fully_sharded(model):
            return "the model is not sharded by fully_shard alone, over one mesh, as under tensor parallelism"
    return next((_UNSUPPORTED[name] for name in names if name in _UNSUPPORTED), None)


def is_sharded(model: nn.Module) -> bool:
    names = {name for layer in layers_of(model) for name in _names(layer)}
    return bool(names & {"DeepSpeedEngine", "FullyShardedDataParallel"}) or any(
        map(shards.is_sharded, model.parameters())
    )


@contextmanager
def without_exchanges(model: nn.Module) -> Iterator[None]:
    """DDP would wait for a backward pass that never comes, and Fabric would ask for its own."""
    with ExitStack() as stack:
        for layer in layers_of(model):
            if isinstance(layer, DistributedDataParallel):
                stack.enter_context(with_attributes(layer, forward=layer.module))
            elif "_FabricModule" in _names(layer):
                stack.enter_context(with_attributes(layer, _register_backward_hook=lambda output: output))
        yield


def autocast_dtype(model: nn.Module) -> torch.dtype | None:
    """Fabric and Accelerate turn autocast on inside the model's call."""
    for layer in layers_of(model):
        if "_FabricModule" in _names(layer):
            return {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}.get(_fabric_precision(layer).precision)
        if "_original_forward" in vars(layer):
            from accelerate.state import AcceleratorState

            return {"fp16": torch.float16, "bf16": torch.bfloat16}.get(AcceleratorState().mixed_precision)
    return None


def _fabric_precision(layer: Any) -> Any:
    return layer._strategy.precision


@contextmanager
def without_autocast(model: nn.Module) -> Iterator[None]:
    """Newton-type steps need full precision. Other passes get autocast from outside."""
    with ExitStack() as stack:
        for layer in layers_of(model) if autocast_dtype(model) else ():
            if "_FabricModule" in _names(layer):
                plain = {"forward_context": nullcontext, "convert_input": lambda data: data}
                stack.enter_context(with_attributes(_fabric_precision(layer), **plain))
            elif "_original_forward" in vars(layer):
                stack.enter_context(with_attributes(layer, forward=vars(layer)["_original_forward"]))
        yield
