"""Failures that every floor of the package can name."""

import dis

import torch

_LIBRARIES = ("torch", "torchmetrics", "lightning", "pytorch_lightning", "numpy", "scipy")


class NonFiniteError(FloatingPointError):
    """The loss or one of its derivatives is NaN or infinite at the current weights."""


class UnsupportedLossError(RuntimeError):
    """No true Hessian of what the optimizer minimizes can be had, now or later."""


class NoSquaresError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            'subspace="residual" needs a loss that sums squares, such as mse_loss or (r**2).mean(), and this one has '
            'none; choose another subspace, such as "krylov"'
        )


class PeerError(RuntimeError):
    """Another rank failed in the middle of a shared computation."""


def is_out_of_memory(error: BaseException) -> bool:
    # The CPU allocator raises a plain RuntimeError.
    by_message = isinstance(error, RuntimeError) and any(
        phrase in str(error) for phrase in ("out of memory", "can't allocate memory")
    )
    return by_message or isinstance(error, MemoryError | torch.OutOfMemoryError)


def is_deliberate(error: BaseException) -> bool:
    """Did a `raise` in the user's code throw this, rather than an assertion or a library that met a bad value?"""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or isinstance(error, AssertionError):
        return False
    package = last.tb_frame.f_globals.get("__name__", "").partition(".")[0]
    return package not in _LIBRARIES and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
