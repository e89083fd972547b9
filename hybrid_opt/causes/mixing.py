"""Rows of a batch that affect each other by mistake: one row is replaced, and the change is followed through a pass.

Sums, products and indexing across rows are written on purpose, as in BatchNorm, contrastive losses and graph networks.
The mistakes are operations on the wrong axis: a sequence layer, a softmax, or a reshape in place of a transpose.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from hybrid_opt.causes.cause import MIXED_ROWS, Cause
from hybrid_opt.causes.watch import DIFFERENCES, name_of, place
from hybrid_opt.curvature.vitals import DROPOUT, is_transformed
from hybrid_opt.runtime.batches import Kept, sample_count
from hybrid_opt.runtime.evaluator import Evaluate

_LOSSES = DIFFERENCES | {"cross_entropy", "nll_loss", "binary_cross_entropy", "binary_cross_entropy_with_logits"}
_FEWEST_ROWS = 4
_TRANSPOSE = "To swap axes, use `transpose` or `permute`. `view` and `reshape` keep the entries' order."


@dataclass(frozen=True)
class Suspect:
    """An operation along `length` entries, taken for `width` sequences side by side. A reshape has neither."""

    name: str
    place: str
    source: Tensor
    result: Tensor
    length: int = 0
    width: int = 0
    batch_first: bool = False


class Suspects(TorchFunctionMode):
    """Of one pass over a batch of so many `rows`. If it `isolates` them, BatchNorm and dropout are skipped."""

    def __init__(self, model: nn.Module, rows: int, isolates: bool = False) -> None:
        super().__init__()
        self._model, self._rows, self._isolates = model, rows, isolates
        self._names = {id(part): name for name, part in model.named_modules()}
        self.found: list[Suspect] = []
        # What has been made from the result of a softmax along the rows, and that softmax.
        self._weighted = WeakTensorKeyDictionary()
        # The last outputs to be compared with targets, and those.
        self.compared: tuple[Tensor, Tensor] | None = None

    @property
    def are_worth_a_test(self) -> bool:
        return self._rows >= _FEWEST_ROWS and any(one.length in (0, self._rows) for one in self.found)

    @contextmanager
    def watching(self) -> Iterator["Suspects"]:
        with ExitStack() as stack:
            for name, part in self._model.named_modules():
                if isinstance(part, nn.RNNBase | nn.MultiheadAttention):
                    stack.enter_context(part.register_forward_hook(partial(self._on_layer, name), with_kwargs=True))
            yield stack.enter_context(self)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if self._isolates and args and name in (*DROPOUT, "batch_norm"):
            return args[0]
        result = func(*args, **kwargs)
        if is_transformed():
            return result
        if self._weighted and name not in _LOSSES:
            self._follow_weights(args, result[0] if isinstance(result, tuple) and result else result)
        if not (args and _is_dense(source := args[0]) and _is_dense(result)):
            return result
        if name in ("view", "reshape") and self._moves_rows(source, result):
            self.found.append(Suspect(name, place(self._names), source.detach(), result.detach()))
        elif name in ("softmax", "log_softmax") and self._is_along_rows(source, *args[1:2], **kwargs):
            self.found.append(Suspect(name, place(self._names), source.detach(), result.detach(), *source.shape[:2]))
            self._weighted[result] = self.found[-1]
        elif name in _LOSSES and len(args) > 1 and _is_dense(other := args[1]) and _are_compared(source, other):
            self.compared = (source.detach(), other) if source.requires_grad else (other.detach(), source)
        return result

    def _follow_weights(self, args: Any, result: Any) -> None:
        """Weights that go on to pool the rows or to choose among them, as experts do, were meant to span the rows."""
        source = next((one for one in args if isinstance(one, Tensor) and one in self._weighted), None)
        if source is None or not (_is_dense(result) and result.requires_grad):
            return
        softmax = self._weighted[source]
        if result.ndim and self._rows in source.shape and self._rows not in result.shape and result._base is None:
            self.found = [one for one in self.found if one is not softmax]
        else:
            self._weighted[result] = softmax

    def _is_along_rows(self, source: Tensor, dim: int | None = None, **_: Any) -> bool:
        return source.ndim > 1 and len(source) == self._rows and dim in (0, -source.ndim)

    def _moves_rows(self, source: Tensor, result: Tensor) -> bool:
        """Whether both have an axis that could be the batch's, but never at the same stride."""
        before, after = (
            {math.prod(part.shape[:axis]) for axis, size in enumerate(part.shape) if size == self._rows}
            for part in (source, result)
        )
        return bool(before and after) and before.isdisjoint(after)

    def _on_layer(self, name: str, layer: Any, args: Any, kwargs: Any, results: Any) -> None:
        source = args[0] if args else kwargs.get("query", kwargs.get("input"))
        if isinstance(results, tuple) and _is_dense(source) and _is_dense(result := results[0]):
            length, width = (
                (len(source), 1) if source.ndim == 2 else source.shape[:2][:: -1 if layer.batch_first else 1]
            )
            kind = type(layer).__name__
            self.found.append(Suspect(kind, name, source.detach(), result.detach(), length, width, layer.batch_first))


def mixed_rows(evaluate: Evaluate, kept: Kept, model: nn.Module, shuffled_rows: int | None) -> Cause | None:
    """`shuffled_rows` is the batch size of a loader that is known to draw its samples at random."""
    rows = sample_count(kept.batch)
    with Suspects(model, rows, isolates=True).watching() as usual:
        evaluate(kept)
    try:
        with Suspects(model, rows, isolates=True).watching() as other:
            evaluate(replace(kept, batch=_with_first_row_replaced(kept.batch, rows)))
    except Exception:
        # The loss is under no duty to exist for such a batch.
        return None
    if not (usual.compared and other.compared) or len(usual.found) != len(other.found):
        return None
    (outputs, targets), (other_outputs, _) = usual.compared, other.compared
    if (
        outputs.shape != other_outputs.shape
        or not outputs.isfinite().all()
        or _is_one_row(outputs, other_outputs, rows)
    ):
        return None
    follows_reshape = False
    for one, twin in zip(usual.found, other.found, strict=True):
        follows_reshape |= not one.length
        is_wrong = _are_samples(one, targets, shuffled_rows) if one.length == rows else follows_reshape
        if not (is_wrong and one.source.shape == twin.source.shape and one.result.shape == twin.result.shape):
            continue
        if _is_one_row(one.source, twin.source, rows) and not _is_one_row(one.result, twin.result, rows):
            share = float((outputs != other_outputs).float().mean())
            seen = (
                f"The rows of a batch affect each other. Replacing one of {rows} changes {share:.0%} of the outputs, "
                f"and the change spreads to other rows in this {one.name}."
            )
            return _described(one, seen, rows, shuffled_rows == rows)
    return None


def _are_samples(one: Suspect, targets: Tensor, shuffled_rows: int | None) -> bool:
    """A batch's first axis may be that of time. Not if it is shuffled, or if its targets know no other sequences."""
    if "softmax" in one.name and one.width in (1, one.length):
        return False
    has_row_targets = len(targets) == one.length and one.width not in targets.shape
    return shuffled_rows == one.length or (has_row_targets and one.width > 1 and not one.batch_first)


def _described(one: Suspect, seen: str, rows: int, is_shuffled: bool) -> Cause:
    shape = tuple(one.source.shape)
    if not one.length:
        seen, advice = f"{seen} It turns {shape} into {tuple(one.result.shape)}.", _TRANSPOSE
    elif "softmax" in one.name:
        seen, advice = f"{seen} It normalizes along axis 0 of {shape}.", "Pass the axis that is meant, such as `dim=1`."
    elif one.length != rows:
        seen, advice = f"{seen} Each of the sequences in its input of {shape} holds parts of several rows.", _TRANSPOSE
    else:
        seen += f" It takes the axis of {rows} in its input of {shape} for time."
        cure = "It has `batch_first=True`, so" if one.batch_first else "Pass `batch_first=True`, and"
        advice = f"{cure} give it inputs of the shape (batch, time, features)."
        advice += " If that axis is time, ignore this." * (not is_shuffled)
    return Cause(MIXED_ROWS, one.place, seen, advice)


def _is_one_row(one: Tensor, other: Tensor, rows: int) -> bool:
    """Whether they differ in no more than one row's share of some axis, wherever the batch's has got to."""
    changed = one != other
    counts = (changed.movedim(axis, 0).reshape(size, -1).any(1).sum() for axis, size in enumerate(one.shape))
    return any(count * rows <= size for count, size in zip(counts, one.shape, strict=True))


def _with_first_row_replaced(batch: Any, rows: int) -> Any:
    def replaced(tensor: Tensor) -> Tensor:
        if not (tensor.ndim and len(tensor) == rows):
            return tensor
        # By the second, so that rows which are sorted by length stay so.
        return tensor[[1, *range(1, rows)]].detach().requires_grad_(tensor.requires_grad)

    return apply_to_collection(batch, Tensor, replaced, allow_frozen=True)


def _are_compared(one: Tensor, other: Tensor) -> bool:
    """As outputs with targets."""
    return one.requires_grad != other.requires_grad and min(one.ndim, other.ndim) > 0


def _is_dense(value: Any) -> bool:
    return type(value) is Tensor and value.layout == torch.strided and not value.is_nested and value.numel() > 0
