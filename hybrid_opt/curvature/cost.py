"""What a computation costs, in the seconds that it would take one CPU core. Counted and never timed, so runs repeat."""

import math
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.errors import is_library

# A call from Python, and the operations that it comes down to.
_SECONDS_A_CALL, _SECONDS_AN_OPERATION, _SECONDS_A_VIEW = 8e-6, 5e-6, 2.5e-6
_SECONDS_TO_METER = 2.5e-5
_OPERATIONS_A_RECURRENCE = 55
_BYTES_A_SECOND = 1.2e10
# In float32. Wider numbers are slower in proportion.
_FLOPS = 6e10


def seconds(*, calls: float = 0, elements: float = 0, flops: float = 0, dtype: torch.dtype = torch.float64) -> float:
    """For `calls` operations that read or write `elements` numbers and do `flops` in matrix products."""
    return calls * _SECONDS_A_CALL + dtype.itemsize * (elements / _BYTES_A_SECOND + flops / (4 * _FLOPS))


@dataclass
class Reading:
    """`made` is the bytes of all results, and `recurrences` the time steps inside fused recurrent layers."""

    seconds: float = 0.0
    calls: int = 0
    made: int = 0
    recurrences: int = 0

    @property
    def unrolling(self) -> float:
        """What a second-order pass adds, since it takes those steps one small operation at a time."""
        return self.recurrences * _OPERATIONS_A_RECURRENCE * _SECONDS_AN_OPERATION

    @property
    def overhead(self) -> float:
        """What the meter itself added."""
        return self.calls * _SECONDS_TO_METER


@contextmanager
def metering() -> Iterator[Reading]:
    """Adds up the cost of every operation in the block."""
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils.flop_counter import flop_registry

    reading = Reading()

    class Meter(TorchDispatchMode):
        # Such as `torch.cond` and flex attention. Each counts as one operation.
        supports_higher_order_operators = True

        def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = op(*args, **(kwargs or {}))
            if _is_sharding():
                return result
            reading.calls += 1
            if getattr(op, "is_view", False) or not (made := _tensors(result)):
                reading.seconds += _SECONDS_A_VIEW
                return result
            packet = getattr(op, "overloadpacket", op)
            name, size = packet.__name__.rstrip("_"), sum(tensor.numel() for tensor in made)
            if formula := flop_registry.get(packet):
                flops = formula(*args, **(kwargs or {}), out_val=result)
            else:
                flops = _FORMULAS[name](*args) if name in _FORMULAS else _FLOPS_AN_ELEMENT.get(name, 0) * size
            elements = size + sum(min(tensor.numel(), _stored(tensor)) for tensor in _tensors(args))
            reading.seconds += _SECONDS_AN_OPERATION + seconds(elements=elements, flops=flops, dtype=made[0].dtype)
            reading.recurrences += len(args[0]) if name == "mkldnn_rnn_layer" else 0
            reading.made += size * made[0].dtype.itemsize
            return result

    with Meter():
        yield reading


def _is_sharding() -> bool:
    """Whether this operation is FSDP's. Without those, a model has one price however it is spread."""
    if type(torch._C._current_autograd_node()).__name__ == "AccumulateGrad":
        return True
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return False
    for frame, _ in traceback.walk_stack(sys._getframe(2)):
        module = frame.f_globals.get("__name__", "")
        if module.startswith(("torch.distributed", "hybrid_opt.curvature.shards", "hybrid_opt.curvature.ranks")):
            return True
        if module == "torch.autograd.graph" or not is_library(frame):
            break
    return False


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


def _stored(tensor: Tensor) -> float:
    """A broadcast tensor is read once."""
    if tensor.layout != torch.strided or tensor.is_nested or 0 not in tensor.stride():
        return math.inf
    return math.prod(size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)


def _recurrence(inputs: Tensor, from_inputs: Tensor, from_state: Tensor, *rest: Any) -> float:
    steps = inputs.numel() / inputs.shape[-1]
    return steps * (2 * (from_inputs.numel() + from_state.numel()) + _TRANSCENDENTAL * len(from_state))


def _attention(query: Tensor, key: Tensor, *rest: Any) -> float:
    return query.numel() * key.shape[-2] * (4 + _TRANSCENDENTAL / query.shape[-1])


def _factorization(factor: float) -> Callable[..., float]:
    return lambda matrix, *rest: factor * matrix.numel() * min(matrix.shape[-2:])


# One exp, tanh or the like takes as long as this many operations of a matrix product.
_TRANSCENDENTAL = 100
_FLOPS_AN_ELEMENT = dict.fromkeys(
    ("exp", "log", "sin", "cos", "tanh", "sigmoid", "erf", "gelu", "gelu_backward", "silu", "silu_backward"),
    _TRANSCENDENTAL,
) | dict.fromkeys(("_softmax", "_safe_softmax", "_log_softmax", "_log_softmax_backward_data"), _TRANSCENDENTAL)
# Those that torch's own counter lacks.
_FORMULAS: dict[str, Callable[..., float]] = {
    "mkldnn_rnn_layer": _recurrence,
    "mkldnn_rnn_layer_backward": lambda *args: 2 * _recurrence(*args),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_flash_attention_for_cpu_backward": lambda _, *args: 2.5 * _attention(*args),
    "linalg_inv_ex": _factorization(5),
    "linalg_qr": _factorization(10),
    "_linalg_eigh": _factorization(25),
}
