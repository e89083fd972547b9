"""Failures that every floor of the package can name."""

import dis
import traceback
from pathlib import Path
from types import FrameType
from typing import Any

import torch

_LIBRARIES = ("torch", "torchmetrics", "lightning", "pytorch_lightning", "numpy", "scipy")
# The recipes' modules count as a user's.
_ENGINE = tuple(
    f"hybrid_opt.{floor}"
    for floor in ("causes", "curvature", "engine", "hosts", "methods", "optim", "policy", "runtime", "solver")
)


class NonFiniteError(FloatingPointError):
    """The loss or one of its derivatives is NaN or infinite at the current weights."""


class UnsupportedLossError(RuntimeError):
    """No true Hessian of what the optimizer minimizes can be had, now or later."""


class UsageError(ValueError):
    """An argument or a set-up that the user must change. It ends the fit."""


class NoSquaresError(UsageError):
    def __init__(self) -> None:
        super().__init__(
            'subspace="residual" needs a loss that sums squares, such as mse_loss or (r**2).mean(), and this one has '
            'none; choose another subspace, such as "krylov"'
        )


class PeerError(RuntimeError):
    """Another rank failed in the middle of a shared computation."""


class PeerStoppedError(RuntimeError):
    """Another rank has failed for good, and exchanges nothing more."""


def origin_of(error: BaseException) -> str:
    """The innermost line outside the libraries that only passed the call on."""
    places = [place for place in traceback.walk_tb(error.__traceback__) if not is_library(place[0])]
    return place_of(*places[-1]) if places else "a library"


def is_library(frame: FrameType) -> bool:
    """This package's torch function modes count too."""
    return is_library_code(frame.f_globals) or frame.f_code.co_name.startswith("__torch_")


def is_library_code(names: dict[str, Any]) -> bool:
    """Given its global names."""
    return names.get("__name__", "").partition(".")[0] in _LIBRARIES


def place_of(frame: FrameType, line: int) -> str:
    return f"{frame.f_code.co_name} ({Path(frame.f_code.co_filename).name}, line {line})"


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
    """Did this package's code fail, rather than the user's?"""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if not is_library(frame)]
    return bool(frames) and frames[-1].f_globals.get("__name__", "").startswith(_ENGINE)
