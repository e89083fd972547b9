"""Choosing the kernels that have second derivatives."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

_RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")


@contextmanager
def twice_differentiable(device: torch.device) -> Iterator[None]:
    """Grad stays on even in searches: a loss may differentiate."""
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        # Autocast's weight cache would also hide the moves of a search.
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if device.type != "cpu":
            stack.enter_context(_RecurrenceWithoutCudnn())
        if device.type == "cuda":
            stack.enter_context(_without_tf32())
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def usual_kernels() -> AbstractContextManager[Any]:
    """Inside `twice_differentiable`, for passes that need no second derivative."""
    fused = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.CUDNN_ATTENTION]
    return sdpa_kernel([*fused, SDPBackend.MATH])


class _RecurrenceWithoutCudnn(TorchFunctionMode):
    """cuDNN's recurrent layers have no second derivative. Convolutions keep it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _RECURRENT:
            return func(*args, **(kwargs or {}))
        with _set(torch.backends.cudnn, "enabled", False):
            return func(*args, **(kwargs or {}))


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Its ten bits lose the small differences between a stalled layer's inputs."""
    matmul: Any = torch.backends.cuda.matmul
    cudnn: Any = torch.backends.cudnn
    with ExitStack() as stack:
        # torch has an older and a newer set of flags, and raises on a mixture. So keep to the one that is in use.
        try:
            if matmul.allow_tf32:
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            stack.enter_context(_set(matmul, "fp32_precision", "ieee"))
        try:
            stack.enter_context(_set(cudnn, "allow_tf32", False))
        except RuntimeError:
            stack.enter_context(_set(cudnn.conv, "fp32_precision", "ieee"))
        yield


@contextmanager
def _set(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
