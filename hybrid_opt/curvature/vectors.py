"""Parameters seen as one vector, in the order of `parameters_to_vector`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce

import torch
from torch import Tensor

from hybrid_opt.curvature.shards import is_sharded, local


def as_real(tensor: Tensor) -> Tensor:
    """The entries that this rank holds, with a complex one as a pair."""
    tensor = local(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_leaves(params: Iterable[Tensor]) -> list[Tensor]:
    """Each complex or sharded one becomes a real view of its memory. `leaf_of` leads back to what autograd knows."""

    def view(param: Tensor) -> Tensor:
        made = as_real(param.detach()).detach().requires_grad_()
        vars(made)["leaf"] = param
        return made

    return [view(param) if param.is_complex() or is_sharded(param) else param for param in params]


def leaf_of(tensor: Tensor) -> Tensor:
    return vars(tensor).get("leaf", tensor)


def whole_shaped(tensor: Tensor) -> Tensor:
    """Without entries, and of the size that it has over all ranks."""
    leaf = leaf_of(tensor)
    return torch.empty((*leaf.shape, *[2] * leaf.is_complex()), dtype=leaf.dtype.to_real(), device="meta")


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
    flat = [as_real(part.detach()).reshape(-1) for part in parts]
    return torch.cat(flat).to(working_dtype(flat))


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """On the first one's device, since a model may be split over several."""
    return torch.stack([part.to(parts[0].device) for part in parts])


def select(vector: Tensor, params: Sequence[Tensor], chosen: Sequence[int]) -> Tensor:
    """The part of `flatten(params)` that belongs to the `chosen` ones among them."""
    if len(chosen) == len(params):
        return vector
    parts = vector.split([as_real(param.detach()).numel() for param in params])
    return torch.cat([parts[i] for i in chosen])


def unflatten(vectors: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    """Split the last dimension into the parameters' shapes and types."""
    parts = vectors.split([p.numel() for p in params], dim=-1)
    return [part.reshape((*vectors.shape[:-1], *p.shape)).to(p.dtype) for part, p in zip(parts, params, strict=True)]


@torch.no_grad()
def assign(params: Sequence[Tensor], vector: Tensor) -> None:
    params = [as_real(param) for param in params]
    for param, part in zip(params, unflatten(vector, params), strict=True):
        param.copy_(part)


def normalized(vector: Tensor) -> Tensor | None:
    """The unit vector, or None for zero."""
    return unit_or_zero(vector) if vector.any() else None


def unit_or_zero(vector: Tensor) -> Tensor:
    """Squares of vanishing gradients underflow, so scale first."""
    scaled = vector / nonzero(vector.abs().max())
    return scaled.div_(nonzero(torch.linalg.vector_norm(scaled)))


def nonzero(divisor: Tensor) -> Tensor:
    """With 1 in place of 0, decided on the device."""
    return divisor + (divisor == 0)


def random_like(template: Tensor, generator: torch.Generator) -> Tensor:
    """Drawn on the CPU, so that a seed means the same on every device and rank."""
    return torch.randn(template.shape, generator=generator, device="cpu").to(template)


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
