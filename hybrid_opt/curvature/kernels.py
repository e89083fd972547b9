"""Choosing the kernels that have second derivatives."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import CheckpointFunction, checkpoint

_RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_PRECISION_SWITCHES = [("generic", "all")]
_PRECISION_SWITCHES += [(backend, op) for backend in ("cuda", "mkldnn") for op in ("all", "matmul", "conv", "rnn")]


@contextmanager
def differentiable(stance: str = "eager_on_recompile") -> Iterator[None]:
    """Grad stays on even in searches: a loss may differentiate. Compiled code is used, but none is compiled anew."""
    compiles = "torch._dynamo" in sys.modules
    # `torch.cond` has a backward pass only once it has been compiled.
    branching = _set(sys.modules["torch._higher_order_ops.cond"], "cond_op", _branch)
    with torch.enable_grad(), torch.compiler.set_stance(stance) if compiles else nullcontext(), branching:
        yield


def _branch(condition: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], operands: Any) -> Any:
    return (if_true if condition else if_false)(*operands)


@contextmanager
def twice_differentiable(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(differentiable("force_eager"))
        # Autocast's weight cache would also hide the moves of a search.
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if device.type != "cpu":
            stack.enter_context(_RecurrenceWithoutCudnn())
        else:
            stack.enter_context(_set(torch, "group_norm", partial(_on_contiguous, torch.group_norm)))
        stack.enter_context(_full_float32())
        yield


def _on_contiguous(group_norm: Callable[..., Tensor], source: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """On channels-last input, its backward pass crashes the process if only the weights' gradients are wanted."""
    return group_norm(source.contiguous(), *args, **kwargs)


def wherever_possible(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    """On the host if the tensor's device has no such kernel, as MPS has none for `eigh`. The results go back."""
    try:
        return function(tensor)
    except NotImplementedError:
        found = function(tensor.cpu())
        return found.to(tensor.device) if isinstance(found, Tensor) else [part.to(tensor.device) for part in found]


def usual_kernels() -> AbstractContextManager[Any]:
    """Inside `twice_differentiable`, for passes that need no second derivative."""
    fused = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.CUDNN_ATTENTION]
    return sdpa_kernel([*fused, SDPBackend.MATH])


@contextmanager
def without_reentry() -> Iterator[None]:
    """Reentrant checkpointing hides its graph, so the other kind takes its place."""
    reentrant = CheckpointFunction.apply

    def apply(function: Any, preserve_rng_state: bool, *args: Any) -> Any:
        # With no such input, the real step sends no gradient into it either.
        if not any(isinstance(arg, Tensor) and arg.requires_grad for arg in args):
            return reentrant(function, preserve_rng_state, *args)
        return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=preserve_rng_state)

    own = vars(CheckpointFunction).get("apply")
    CheckpointFunction.apply = staticmethod(apply)  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        del CheckpointFunction.apply
        if own:
            CheckpointFunction.apply = own  # type: ignore[method-assign]


class _RecurrenceWithoutCudnn(TorchFunctionMode):
    """cuDNN's recurrent layers have no second derivative. Convolutions keep it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _RECURRENT:
            return func(*args, **(kwargs or {}))
        with _set(torch.backends.cudnn, "enabled", False):
            return func(*args, **(kwargs or {}))


@contextmanager
def _full_float32() -> Iterator[None]:
    """TF32's ten bits lose the small differences between a stalled layer's inputs.

    torch has older and newer switches, and refuses to read an older one that disagrees with the newer. So both turn.
    """
    backends: Any = torch.backends
    matmul, convolutions = (
        _if_readable(torch.get_float32_matmul_precision),
        _if_readable(lambda: backends.cudnn.allow_tf32),
    )
    with ExitStack() as stack:
        # A switch shows its parent's value in place of "none", so its own is read once the parent is off.
        for switch in _PRECISION_SWITCHES if hasattr(backends, "fp32_precision") else ():
            stack.callback(torch._C._set_fp32_precision_setter, *switch, torch._C._get_fp32_precision_getter(*switch))
            torch._C._set_fp32_precision_setter(*switch, "none")
        if matmul not in (None, "highest"):
            stack.callback(torch.set_float32_matmul_precision, matmul)
            torch.set_float32_matmul_precision("highest")
        if convolutions:
            stack.callback(torch._C._set_cudnn_allow_tf32, True)
            torch._C._set_cudnn_allow_tf32(False)
        yield


def _if_readable(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except RuntimeError:
        return None


@contextmanager
def _set(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
