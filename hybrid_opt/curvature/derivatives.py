"""First and second derivatives of one evaluation of the loss, on this rank."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.trace import Trace, leaf_ids
from hybrid_opt.curvature.vectors import as_real, flatten, leaf_of, random_like, unflatten
from hybrid_opt.errors import UnsupportedLossError, is_out_of_memory

# Work is counted in forward passes, never in seconds, so that decisions repeat and agree across ranks.
GRADIENT_PASSES = 2.0
PRODUCT_PASSES = 4.0

CHUNK_BYTES = 128 * 2**20
_LARGEST_CHUNK = 64


class Derivatives(Protocol):
    @property
    def loss(self) -> Tensor: ...

    @property
    def gradient(self) -> Tensor: ...

    @property
    def chunk(self) -> int:
        """How many vectors `products` should be given at once."""

    def products(self, vectors: Tensor) -> Tensor:
        """Hv for each row v."""


@runtime_checkable
class ClosedForm(Derivatives, Protocol):
    """Derivatives that need no autograd."""

    def block(self, indices: Tensor) -> Tensor:
        """H[indices][:, indices]."""


class Autograd:
    """Derivatives of a traced loss."""

    def __init__(self, loss: Tensor, params: Sequence[Tensor], trace: Trace, charge: Callable[[float], None]) -> None:
        self.loss, self.params, self.trace, self.charge = loss, params, trace, charge

    @cached_property
    def gradients(self) -> list[Tensor]:
        self.charge(GRADIENT_PASSES)
        return differentiate(self.loss, self.params, create_graph=True)

    @cached_property
    def gradient(self) -> Tensor:
        return flatten(self.gradients)

    @property
    def chunk(self) -> int:
        return self.chunk_for(sum(p.numel() * p.element_size() for p in self.params))

    def chunk_for(self, weight_bytes: int) -> int:
        # A second-order pass holds a few temporaries for each activation and each weight gradient that it forms.
        each = 4 * (self.trace.activation_bytes + weight_bytes)
        return max(1, min(_LARGEST_CHUNK, CHUNK_BYTES // max(each, 1)))

    def reaches(self, positions: Sequence[int]) -> list[bool]:
        """Whether the loss uses the parameters at these positions at all."""
        leaves = leaf_ids(self.loss)
        return [id(leaf_of(self.params[position])) in leaves for position in positions]

    def idle(self) -> Tensor:
        """The entries that neither the gradient nor the Hessian touches, such as an embedding's padding row.

        A parameter that the loss uses, and that is flat throughout, is at a saddle of a higher order instead.
        """
        product = self.products(random_like(self.gradient, torch.Generator().manual_seed(0))[None])[0]
        parts = ((self.gradient == 0) & (product == 0)).split([param.numel() for param in self.params])
        used = self.reaches(range(len(parts)))
        return torch.cat([part & ~part.all() if is_used else part for part, is_used in zip(parts, used, strict=True)])

    def products(self, vectors: Tensor) -> Tensor:
        self.charge(PRODUCT_PASSES * len(vectors))
        parts = pull_back(self.gradients, unflatten(vectors, self.params), self.params)
        return torch.cat([part.reshape(len(vectors), -1) for part in parts], dim=1).to(vectors.dtype)


def differentiate(loss: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    """Dense gradients, zero for unused inputs. Leaves `.grad` alone."""
    leaves = list(map(leaf_of, inputs))
    if any(map(shards.is_sharded, leaves)):
        found: Sequence[Tensor | None] = [g if g is None else as_real(g) for g in shards.gradients(loss, leaves)]
    else:
        found = _grad([loss], inputs, None, create_graph=create_graph, retain_graph=True)
    return [torch.zeros_like(x) if g is None else g.to_dense() for g, x in zip(found, inputs, strict=True)]


def pull_back(outputs: Sequence[Tensor], cotangents: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Vector-Jacobian products for a stack of cotangents: the first dimension of each cotangent and each result."""
    count = len(cotangents[0])
    live = [(output, stack) for output, stack in zip(outputs, cotangents, strict=True) if output.requires_grad]
    sources, stacks = [output for output, _ in live], [stack for _, stack in live]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if live and count == 1:
        single = _grad(sources, inputs, [stack[0] for stack in stacks], retain_graph=True)
        found = [None if g is None else g.to_dense()[None] for g in single]
    elif live:
        try:
            found = _grad(sources, inputs, stacks, retain_graph=True, is_grads_batched=True)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            # Some operations have no batching rule.
            rows = [pull_back(sources, [stack[i : i + 1] for stack in stacks], inputs) for i in range(count)]
            found = [torch.cat(parts) for parts in zip(*rows, strict=True)]
    return [x.new_zeros(()).expand(count, *x.shape) if g is None else g for g, x in zip(found, inputs, strict=True)]


def _grad(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor] | None, **options: bool
) -> Sequence[Tensor | None]:
    try:
        found = torch.autograd.grad(outputs, list(map(leaf_of, inputs)), cotangents, allow_unused=True, **options)
    except RuntimeError as error:
        if "use_reentrant" in str(error):
            raise UnsupportedLossError("reentrant checkpointing hides the graph; pass use_reentrant=False") from error
        if isinstance(error, NotImplementedError) or "not implemented" in str(error):
            raise UnsupportedLossError(f"an operation in the loss has no second derivative ({error})") from error
        raise
    return [g if g is None or leaf_of(x) is x else _real_pairs(g) for g, x in zip(found, inputs, strict=True)]


def _real_pairs(gradient: Tensor) -> Tensor:
    """The derivative of view_as_real would refuse a cotangent that starts at an odd place in a vector."""
    return torch.stack([gradient.real, gradient.imag], -1)
