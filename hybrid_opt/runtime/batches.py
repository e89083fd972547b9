"""Copies of recent batches. The callback never draws from the user's loader.

They are dropped at the start of each epoch. So Lightning's checkpoints hold no training data, and a run resumed at an
epoch's end has exactly the batches that the unbroken run has. A plain loop has no epochs, so there they are stored.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from hybrid_opt.runtime.containers import CONTAINERS, contents, rebuilt

# Fewer samples than this give directions that are mostly noise, so small batches are used several at a time.
_SAMPLES_A_STEP = 128
_LARGEST_GROUP = 4
# Enough for a standard error.
_REFERENCE_BATCHES = 4
# One batch in this many joins a reference that ages slowly.
_AGEING = 16
# Objects may lead to each other, so the search for a batch's tensors ends at this depth.
_DEEPEST = 6


def copy_tensor(tensor: Tensor) -> Tensor:
    """A subclass keeps its attributes, whatever its own `clone` and `detach` make of them."""
    if type(tensor) is Tensor:
        made = tensor.detach().clone()
    else:
        with torch._C.DisableTorchFunctionSubclass():
            made = Tensor.clone(Tensor.detach(tensor))
            made = made.as_subclass(type(tensor)) if type(made) is Tensor else made
    vars(made).update({name: copy.copy(value) for name, value in vars(tensor).items() if name not in vars(made)})
    # A subclass may override `requires_grad_` and expect attributes that its intermediate results lack.
    made.requires_grad = tensor.requires_grad
    return made


def copy_batch(batch: Any) -> Any:
    """A copy that the training step may change freely."""
    if isinstance(batch, Tensor):
        return copy_tensor(batch)
    if isinstance(batch, CONTAINERS):
        return rebuilt(batch, copy_batch)
    try:
        # deepcopy knows every other kind, but refuses tensors that are part of a graph.
        return copy.deepcopy(batch, {id(tensor): copy_tensor(tensor) for tensor in _tensors(batch)})
    except (TypeError, RuntimeError, KeyError):
        # It holds a lock or a file, say, or answers for attributes that it lacks. Its tensors are what counts.
        return _with_copied_tensors(batch)


def _with_copied_tensors(value: Any, depth: int = _DEEPEST) -> Any:
    if not _tensors(value, depth):
        return value
    if isinstance(value, Tensor):
        return copy_tensor(value)
    return rebuilt(value, lambda item: _with_copied_tensors(item, depth - 1))


def sample_count(batch: Any) -> int:
    return next((len(tensor) for tensor in _tensors(batch) if tensor.ndim), _SAMPLES_A_STEP)


def _tensors(batch: Any, depth: int = _DEEPEST) -> list[Tensor]:
    if isinstance(batch, Tensor):
        return [batch]
    return [tensor for item in contents(batch) for tensor in _tensors(item, depth - 1)] if depth else []


@dataclass(frozen=True)
class Kept:
    """`seed` fixes the batch's dropout masks, so that its loss is one function of the weights."""

    batch: Any
    index: int
    seed: int

    def part(self, share: float) -> "Kept":
        """The first samples, where the batch's tensors have one row for each."""
        count = sample_count(self.batch)
        if share >= 1 or not all(len(tensor) == count for tensor in _tensors(self.batch) if tensor.ndim):
            return self
        # BatchNorm needs two.
        rows = max(round(share * count), min(count, 2))
        cut = apply_to_collection(self.batch, Tensor, lambda t: t[:rows] if t.ndim else t, allow_frozen=True)
        # A batch of the user's own class cannot be cut.
        return Kept(cut, self.index, self.seed) if all(len(t) == rows for t in _tensors(cut) if t.ndim) else self


@dataclass
class Pool:
    """Steps are made from the two latest groups of batches. Older ones are the reference, which only judges."""

    group: int
    # How many batches are recent, and how many older.
    size: int
    spare: int
    recent: list[Kept] = field(default_factory=list)
    older: list[Kept] = field(default_factory=list)
    retired: int = 0

    @classmethod
    def sized_for(cls, samples: float, epoch_length: float, grouped: bool) -> "Pool":
        # The pool must fill within half of an epoch. Any long epoch is as good as an endless one.
        length = min(epoch_length, 1000)
        wanted = math.ceil(_SAMPLES_A_STEP / max(samples, 1)) if grouped else 1
        group = max(1, min(wanted, _LARGEST_GROUP, int(length // 8)))
        return cls(group, int(min(2 * group, length)), min(_REFERENCE_BATCHES, int(length // 4)))

    def move_beside(self, batch: Any) -> None:
        """A checkpoint may have been loaded onto another device."""
        for device in [tensor.device for tensor in _tensors(batch)[:1]]:
            self.recent, self.older = (
                [replace(kept, batch=apply_to_collection(kept.batch, Tensor, Tensor.to, device)) for kept in part]
                for part in (self.recent, self.older)
            )

    def add(self, kept: Kept, least: int, fitted: bool) -> None:
        """At least `least` recent batches stay.

        The reference follows data that drifts. It does so slowly where steps are `fitted` closely to each batch, since
        a batch flatters the weights for a while after that.
        """
        self.recent.append(kept)
        while len(self.recent) > max(self.size, least):
            oldest, self.retired = self.recent.pop(0), self.retired + 1
            if len(self.older) < self.spare or not (fitted and self.retired % _AGEING):
                self.older = [*self.older, oldest][-self.spare :] if self.spare else []

    @contextmanager
    def turned(self, turns: int) -> Iterator[None]:
        """With an earlier batch in the place of the newest."""
        recent, kept = self.recent, [*self.older, *self.recent]
        cut = len(kept) - turns % len(kept)
        self.recent = [*kept[cut:], *kept[:cut]][-len(recent) :]
        try:
            yield
        finally:
            self.recent = recent

    @property
    def full(self) -> bool:
        return len(self.recent) + len(self.older) >= self.size + self.spare

    @property
    def has_reference(self) -> bool:
        """An epoch of under four batches has none to spare."""
        return bool(self.older)

    @property
    def reference(self) -> list[Kept]:
        return self.older or self.recent

    @property
    def fit(self) -> list[Kept]:
        """For the coarse model and the search."""
        return self.recent[-self.group :]

    @property
    def sketch(self) -> list[Kept]:
        """For the directions. Empty until enough batches have come."""
        return self.recent[-2 * self.group : -self.group]
