"""Failures that every floor of the package can name."""

import torch


class NonFiniteError(FloatingPointError):
    """The loss or one of its derivatives is NaN or infinite at the current weights."""


class NoCurvatureError(RuntimeError):
    """Autograd cannot give a true Hessian of this loss."""


class PeerError(RuntimeError):
    """Another rank failed in the middle of a shared computation."""


def is_out_of_memory(error: BaseException) -> bool:
    # The CPU allocator raises a plain RuntimeError.
    by_message = isinstance(error, RuntimeError) and any(
        phrase in str(error) for phrase in ("out of memory", "can't allocate memory")
    )
    return by_message or isinstance(error, MemoryError | torch.OutOfMemoryError)
