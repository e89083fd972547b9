"""Running a module's code without leaving a trace on the module or on the global generators."""

import copy
import random
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# nn.Module's own registries stay shared. Buffers are the one kind that a forward pass writes to.
_SHARED = frozenset(vars(nn.Module())) - {"_buffers"}
_MUTABLE: tuple[type, ...] = (
    Tensor,
    dict,
    list,
    set,
    deque,
    np.ndarray,
    torch.Generator,
    np.random.Generator,
    np.random.RandomState,
)
_MUTABLE += (random.Random, SimpleNamespace)


@contextmanager
def isolated(model: nn.Module, device: torch.device, moving: list[Tensor]) -> Iterator[Callable[[int], None]]:
    """Yields `reset(seed)`, to call before each pass. It puts scratch copies of all state in place.

    The originals are set aside, not overwritten afterwards: copying into a buffer would break a graph that saved it.
    The parameters in `moving` are the caller's to restore.
    """
    originals = {module: dict(vars(module)) for module in model.modules()}
    mutable = {
        module: [name for name, value in state.items() if name not in _SHARED and isinstance(value, _MUTABLE)]
        for module, state in originals.items()
    }
    # A teacher network, say, is updated in place by the training step.
    resting = {param: param.detach().clone() for param in set(model.parameters()) - set(moving)}
    gradients = {param: param.grad for param in model.parameters()}
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerated = device.type != "cpu"

    def restore() -> None:
        for module, state in originals.items():
            vars(module).clear()
            vars(module).update(state)
        for param, value in resting.items():
            param.data.copy_(value)

    def reset(seed: int) -> None:
        restore()
        for module, names in mutable.items():
            vars(module).update({name: _scratch(originals[module][name]) for name in names})
        torch.default_generator.manual_seed(seed)
        if accelerated:
            torch.get_device_module(device).manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)

    with torch.random.fork_rng([device] if accelerated else [], device_type=device.type if accelerated else "cuda"):
        try:
            for param in gradients:
                param.grad = None
            yield reset
        finally:
            restore()
            for param, gradient in gradients.items():
                param.grad = gradient
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _scratch(value: Any) -> Any:
    if isinstance(value, Tensor):
        is_data = not isinstance(value, nn.Parameter) and value.grad_fn is None
        return value.detach().clone().requires_grad_(value.requires_grad) if is_data else value
    if isinstance(value, dict):
        duplicate = copy.copy(value)
        for key, item in value.items():
            duplicate[key] = _scratch(item)
        return duplicate
    if isinstance(value, SimpleNamespace):
        return SimpleNamespace(**_scratch(vars(value)))
    if type(value) is list and value and isinstance(value[0], list | dict):
        return [_scratch(item) for item in value]
    if isinstance(value, list | set | deque):
        return copy.copy(value)
    return copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
