"""Parameters seen as one vector, in the order of `parameters_to_vector`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce

import torch
from torch import Tensor


def working_dtype(params: Sequence[Tensor]) -> torch.dtype:
    """A type that holds every parameter exactly, and is at least float32."""
    return reduce(torch.promote_types, (p.dtype for p in params), torch.float32)


@cache
def precise_dtype(device: torch.device) -> torch.dtype:
    """float64, where the device has it."""
    try:
        return torch.empty(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def flatten(parts: Sequence[Tensor]) -> Tensor:
    """A new, detached vector."""
    return torch.cat([part.detach().reshape(-1) for part in parts]).to(working_dtype(parts))


def unflatten(vectors: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    """Split the last dimension into the parameters' shapes and types."""
    parts = vectors.split([p.numel() for p in params], dim=-1)
    return [part.reshape((*vectors.shape[:-1], *p.shape)).to(p.dtype) for part, p in zip(parts, params, strict=True)]


@torch.no_grad()
def assign(params: Sequence[Tensor], vector: Tensor) -> None:
    for param, part in zip(params, unflatten(vector, params), strict=True):
        param.copy_(part)


def normalized(vector: Tensor) -> Tensor | None:
    """The unit vector, or None for zero. Squares of vanishing gradients underflow, so scale first."""
    largest = vector.abs().max()
    if largest == 0:
        return None
    scaled = vector / largest
    return scaled.div_(torch.linalg.vector_norm(scaled))


def random_like(template: Tensor, generator: torch.Generator) -> Tensor:
    """Drawn on the CPU, so that a seed means the same on every device and rank."""
    return torch.randn(template.shape, generator=generator).to(template)


@contextmanager
def visiting(params: Sequence[Tensor], point: Tensor | None = None) -> Iterator[Tensor]:
    """Yield the current weights, moved to `point` if one is given, and return to them exactly whatever happens."""
    origin = flatten(params)
    try:
        if point is not None:
            assign(params, point)
        yield origin
    finally:
        assign(params, origin)
