"""Running a module's code without leaving a trace on it, on its helper objects or on the global generators."""

import copy
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from types import MemberDescriptorType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from hybrid_opt.runtime.batches import copy_tensor
from hybrid_opt.runtime.write_watch import WriteWatch

# nn.Module's own registries stay shared. Buffers are the one kind that a forward pass writes to.
_SHARED = frozenset(vars(nn.Module())) - {"_buffers"}
_CONTAINERS = (dict, list, set, deque)
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# Their objects hold files, threads or the Trainer's own state, and are no helpers of a loss.
_INFRASTRUCTURE = {"torch", "lightning", "pytorch_lightning", "lightning_fabric", "hybrid_opt", "numpy", "pandas"}
_INFRASTRUCTURE |= {"wandb", "tqdm", "rich", "matplotlib", "fsspec", "datasets"}
# Larger tensors are copied only if they are written to. Larger arrays and containers are taken for data.
_LARGE_BYTES, _LARGE_LENGTH = 2**20, 1000
_DEEPEST_HELPER = 6

# Given a seed, it puts scratch copies of all state in place. The pass runs inside what it returns.
Reset = Callable[[int], AbstractContextManager[Any]]


@contextmanager
def isolated(model: nn.Module, device: torch.device, moving: list[Tensor]) -> Iterator[Reset]:
    """The originals are set aside, not overwritten afterwards: copying into a buffer would break a graph that saved it.

    The parameters in `moving` are the caller's to restore.
    """
    originals = [(owner, _attributes(owner)) for owner in stateful_objects(model)]
    mutable = [
        (owner, {name: value for name, value in state.items() if _is_mutable(value) and name not in _SHARED})
        for owner, state in originals
    ]
    flags = {param: (param.grad, param.requires_grad) for param in model.parameters()}
    # A teacher network, say, is updated in place by the training step.
    watch = WriteWatch(flags.keys() - set(moving))
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerated = device.type != "cpu"

    def restore() -> None:
        for owner, state in originals:
            _set_attributes(owner, state)
        watch.undo()
        for param, (_, requires_grad) in flags.items():
            if param.requires_grad != requires_grad:
                param.requires_grad_(requires_grad)

    def reset(seed: int) -> AbstractContextManager[Any]:
        restore()
        copies: dict[int, Any] = {}
        for owner, state in mutable:
            for name, value in state.items():
                _set_attribute(owner, name, _scratch(value, watch, copies))
        torch.default_generator.manual_seed(seed)
        if accelerated:
            torch.get_device_module(device).manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        return watch if watch.has_work else nullcontext()

    with torch.random.fork_rng([device] if accelerated else [], device_type=device.type if accelerated else "cuda"):
        try:
            for param in flags:
                param.grad = None
            yield reset
        finally:
            restore()
            for param, (gradient, _) in flags.items():
                param.grad = gradient
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def stateful_objects(model: nn.Module) -> list[Any]:
    """The model's modules, and the objects of the user's or a library's own classes that they lead to."""
    found: dict[int, Any] = {id(module): module for module in model.modules()}
    layer, seen = list(found.values()), set(found)
    for _ in range(_DEEPEST_HELPER):
        fresh = {id(item): item for value in layer for item in _contents(value) if id(item) not in seen}
        seen |= fresh.keys()
        found |= {key: item for key, item in fresh.items() if _is_helper(type(item))}
        layer = list(fresh.values())
    return list(found.values())


def _contents(value: Any) -> list[Any]:
    if isinstance(value, MethodType | partial):
        return [value.__self__] if isinstance(value, MethodType) else [value.func, *value.args, value.keywords]
    if isinstance(value, dict | list | tuple | deque) and len(value) <= _LARGE_LENGTH:
        return list(value.values() if isinstance(value, dict) else value)
    if not _is_helper(type(value)):
        return []
    own = [item for name, item in _attributes(value).items() if name not in _SHARED]
    return [*own, *value.children(), *value._forward_hooks.values()] if isinstance(value, nn.Module) else own


def _helps(kind: type) -> bool:
    if issubclass(kind, nn.Module | SimpleNamespace):
        return True
    if issubclass(kind, (Tensor, Dataset, type, *_CONTAINERS)):
        return False
    packages = [(getattr(base, "__module__", None) or "").partition(".")[0] for base in kind.__mro__]
    names = {base.__name__ for base in kind.__mro__}
    # A user's own callback may hold state for the loss.
    foreign = _INFRASTRUCTURE.intersection(packages) and not (
        "Callback" in names and packages[0] not in _INFRASTRUCTURE
    )
    return not foreign and packages[0] not in sys.stdlib_module_names - {"__main__"}


def _slot_names(kind: type) -> list[str]:
    classes = [base for base in kind.__mro__ if "__slots__" in vars(base)]
    return [name for base in classes for name, member in vars(base).items() if type(member) is MemberDescriptorType]


_is_helper: Callable[[Any], bool] = cache(_helps)
_slots: Callable[[Any], list[str]] = cache(_slot_names)


def _attributes(owner: Any) -> dict[str, Any]:
    slots = {name: getattr(owner, name) for name in _slots(type(owner)) if hasattr(owner, name)}
    return getattr(owner, "__dict__", {}) | slots


def _set_attribute(owner: Any, name: str, value: Any) -> None:
    if name in _slots(type(owner)):
        object.__setattr__(owner, name, value)
    else:
        vars(owner)[name] = value


def _set_attributes(owner: Any, state: dict[str, Any]) -> None:
    own = getattr(owner, "__dict__", {})
    for name in own.keys() - state.keys():
        del own[name]
    if not _slots(type(owner)):
        own.update(state)
        return
    for name, value in state.items():
        _set_attribute(owner, name, value)


def _is_mutable(value: Any) -> bool:
    return isinstance(value, (Tensor, np.ndarray, *_CONTAINERS, *_GENERATORS))


def _scratch(value: Any, watch: WriteWatch, copies: dict[int, Any]) -> Any:
    """`copies` keeps two names for one object so."""
    if _is_mutable(value) and id(value) not in copies:
        copies[id(value)] = _copied(value, watch, copies)
    return copies.get(id(value), value)


def _copied(value: Any, watch: WriteWatch, copies: dict[int, Any]) -> Any:
    if isinstance(value, Tensor):
        if isinstance(value, nn.Parameter) or value.grad_fn is not None:
            return value
        if value.numel() * value.element_size() < _LARGE_BYTES or value.requires_grad:
            return copy_tensor(value)
        watch.add(value)
        return value
    if isinstance(value, np.ndarray):
        return value.copy() if value.nbytes < _LARGE_BYTES else value
    if not isinstance(value, _CONTAINERS):
        return copy.deepcopy(value)
    duplicate: Any = copy.copy(value)
    copies[id(value)] = duplicate
    if isinstance(value, dict | list) and len(value) <= _LARGE_LENGTH:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if _is_mutable(item):
                duplicate[key] = _scratch(item, watch, copies)
    return duplicate
