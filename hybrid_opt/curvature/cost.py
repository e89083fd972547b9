"""What a computation costs, in the seconds that it would take one CPU core. Counted and never timed, so runs repeat."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_SECONDS_A_CALL = 8e-6
_BYTES_A_SECOND = 1.2e10
# In float32. Wider numbers are slower in proportion.
_FLOPS = 6e10


def seconds(*, calls: float = 0, elements: float = 0, flops: float = 0, dtype: torch.dtype = torch.float64) -> float:
    """For `calls` operations that read or write `elements` numbers and do `flops` in matrix products."""
    return calls * _SECONDS_A_CALL + dtype.itemsize * (elements / _BYTES_A_SECOND + flops / (4 * _FLOPS))


def metered(action: Callable[[], object]) -> float:
    """Run `action`, and add up the cost of every operation in it."""
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves
    from torch.utils.flop_counter import flop_registry

    costs = []

    class Meter(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = op(*args, **(kwargs or {}))
            tensors = [] if op.is_view else [t for t in tree_leaves((args, result)) if isinstance(t, Tensor)]
            formula = flop_registry.get(op.overloadpacket)
            flops = formula(*args, **(kwargs or {}), out_val=result) if formula else 0
            dtype = tensors[-1].dtype if tensors else torch.float32
            calls = 0.5 if op.is_view else 1
            costs.append(seconds(calls=calls, elements=sum(t.numel() for t in tensors), flops=flops, dtype=dtype))
            return result

    with Meter():
        action()
    return sum(costs)
