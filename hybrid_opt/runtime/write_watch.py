"""Undoing writes to tensors that are too large to copy in advance, such as a frozen backbone."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from hybrid_opt.curvature.shards import is_sharded, local

_OPERATORS = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "xor")} | {"__setitem__"}


class WriteWatch(TorchFunctionMode):
    """Copies a tensor just before the first operation that writes to its memory, through any view."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        super().__init__()
        # Each tensor with its `data`, which an assignment would replace.
        self._watched: dict[Tensor, Tensor] = {}
        self._by_memory: dict[int, list[Tensor]] = {}
        self._copies: dict[int, list[Tensor]] = {}
        for tensor in tensors:
            self.add(tensor)

    @property
    def has_work(self) -> bool:
        return bool(self._watched)

    def add(self, tensor: Tensor) -> None:
        if tensor not in self._watched and not is_lazy(tensor):
            self._watched[tensor] = data = local(tensor).data
            self._by_memory.setdefault(_memory(data), []).append(data)

    def undo(self) -> None:
        for memory, copies in self._copies.items():
            for data, saved in zip(self._by_memory[memory], copies, strict=False):
                data.copy_(saved)
        for tensor, data in self._watched.items():
            if not is_sharded(tensor) and _memory(tensor) != _memory(data):
                tensor.data = data

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if (name[-1:] == "_" and name[-2:] != "__") or name in _OPERATORS or kwargs.get("inplace"):
            self._save(args[0] if args else kwargs.get("tensor"))
        elif func in (functional.embedding, functional.embedding_bag) and kwargs.get("max_norm") is not None:
            self._save(args[1])
        self._save(kwargs.get("out"))
        return func(*args, **kwargs)

    def _save(self, target: Any) -> None:
        if isinstance(target, list | tuple):
            for item in target:
                self._save(item)
        elif isinstance(target, Tensor) and (memory := _memory(target)) in self._by_memory:
            self._copies[memory] = self._copies.get(memory) or [data.clone() for data in self._by_memory[memory]]


def _memory(tensor: Tensor) -> int:
    """0 for one that has none of its own, as inside `torch.func.vmap`."""
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return 0
    return local(tensor).untyped_storage()._cdata if tensor.layout == torch.strided else 0
