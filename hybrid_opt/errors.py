"""Failures that every floor of the package can name."""

import dis
import traceback

import torch

_LIBRARIES = ("torch", "torchmetrics", "lightning", "pytorch_lightning", "numpy", "scipy")
# The recipes' modules count as a user's.
_ENGINE = tuple(
    f"hybrid_opt.{floor}" for floor in ("callback", "causes", "curvature", "methods", "policy", "runtime", "solver")
)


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


def is_ours(error: BaseException) -> bool:
    """Did this package's code fail, rather than the user's? Its torch function modes only pass the user's calls on."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for frame in reversed(frames):
        package = frame.f_globals.get("__name__", "")
        if package.partition(".")[0] not in _LIBRARIES and not frame.f_code.co_name.startswith("__torch_"):
            return package.startswith(_ENGINE)
    return False
