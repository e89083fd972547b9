"""Inputs and targets on scales for which no default start or rate is made. A trial decides whether they do harm."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hybrid_opt.causes.cause import INPUT_SCALE, STANDARDIZE, TARGET_SCALE, Cause, Cure, Doubt
from hybrid_opt.causes.graph import is_learnt
from hybrid_opt.causes.losses import comparisons
from hybrid_opt.causes.watch import Call, Watch, name_of, place, plain
from hybrid_opt.curvature.residual.nodes import Node

# Sizes outside this range are worth a trial, and so are columns that are this many times apart.
_SMALL, _LARGE, _APART = 1e-2, 30.0, 300.0
# With fewer, the columns' own figures are mostly chance.
_FEWEST_ROWS = 8


@dataclass(frozen=True)
class Columns:
    """`mean` and `scale` standardize a tensor. The rest are the extremes among its columns that vary."""

    mean: Tensor
    scale: Tensor
    largest: float
    widest: float
    narrowest: float
    # The median of a column's mean over its spread.
    offset: float

    @classmethod
    def of(cls, tensor: Tensor, axis: int | None) -> "Columns":
        """With no `axis`, all entries count as one column."""
        values = plain(tensor).cpu()
        axis = axis if axis is not None and values.numel() >= _FEWEST_ROWS * values.shape[axis] else None
        rows = values.reshape(-1, 1) if axis is None else values.movedim(axis, -1).reshape(-1, values.shape[axis])
        mean, spread = rows.mean(0), rows.std(0, correction=0)
        # A column that is mostly one value, such as a pixel at the border, takes the widest one's scale.
        dense = ((rows != rows.median(0).values).float().mean(0) > 1 / 2) | (spread == spread.max())
        scale = spread.where(dense, spread.max()).where(spread.max() > 0, 1.0)
        figures = rows.square().mean(0).sqrt().max(), spread.max(), scale.min(), (mean.abs() / scale).median()
        shape = [-1] + [1] * (0 if axis is None else values.ndim - 1 - axis % values.ndim)
        return cls(mean.view(shape).to(tensor), scale.view(shape).to(tensor), *map(float, figures))

    @property
    def is_faint(self) -> bool:
        return 0 < self.widest < _SMALL

    @property
    def is_wild(self) -> bool:
        return self.widest > 0 and (max(self.largest, self.offset) > _LARGE or self.widest > _APART * self.narrowest)

    def standardized(self, tensor: Tensor) -> Tensor:
        return (tensor - self.mean) / self.scale


def input_scale(watch: Watch, model: nn.Module) -> Doubt | None:
    """Of the first layer to take numbers, and of any other whose input no parameter has shaped."""
    follows_frozen = False
    for position, (name, source) in enumerate(watch.inputs.items()):
        layer = model.get_submodule(name)
        # What a frozen layer has shaped leaves no trace in the graph.
        is_shaped = follows_frozen or is_learnt(source)
        follows_frozen |= any(not param.requires_grad for param in layer.parameters())
        if (position and is_shaped) or not source.numel():
            continue
        columns = Columns.of(source, 1 if isinstance(layer, nn.modules.conv._ConvNd) else -1)
        cure = Cure(around=partial(_standardizing, layer, columns))
        if columns.is_faint:
            seen = f"The inputs differ by only {columns.widest:.2g} from one sample to the next."
            return Cause("vanishing signal", name, seen, STANDARDIZE), cure
        if columns.is_wild:
            seen = (
                f"The inputs reach a size of {columns.largest:.3g}, with spreads from {columns.narrowest:.2g} to "
                f"{columns.widest:.2g}, where about 1 is wanted."
            )
            return Cause(INPUT_SCALE, name, seen, STANDARDIZE), cure
    return None


@contextmanager
def _standardizing(layer: nn.Module, columns: Columns, scored: bool) -> Iterator[None]:
    def standardized(layer: nn.Module, args: Any) -> Any:
        # Attention is given one tensor three times.
        return tuple(columns.standardized(arg) if arg is args[0] else arg for arg in args)

    with layer.register_forward_pre_hook(standardized):
        yield


def target_scale(watch: Watch, averaged: set[Node], model: nn.Module) -> Doubt | None:
    """Not where the step differentiates: the terms of an equation are no targets."""
    for call, output, target in () if watch.is_differentiating else comparisons(watch, averaged):
        columns, size = (
            Columns.of(target, -1 if target.ndim == 2 else None),
            float(plain(output).square().mean().sqrt()),
        )
        # A model that starts near its targets has been scaled to them.
        if (columns.is_wild and size < columns.largest / 10) or (columns.is_faint and size > 10 * columns.widest):
            seen = (
                f"The targets have a size of {columns.largest:.3g} and a spread of {columns.widest:.2g}, while the "
                f"outputs have a size of {size:.2g}."
            )
            advice = "Standardize the targets, as in `y = (y - y.mean(0)) / y.std(0)`, and scale the predictions back."
            side = int(call.operands[1] is target)
            return Cause(TARGET_SCALE, call.place, seen, advice), Cure(
                around=partial(_Targets, model, call, side, columns)
            )
    return None


class _Targets(TorchFunctionMode):
    """Training meets standardized targets. A score scales the outputs back, so that it compares with the user's."""

    def __init__(self, model: nn.Module, call: Call, side: int, columns: Columns, scored: bool) -> None:
        super().__init__()
        self._names = {id(part): name for name, part in model.named_modules()}
        self._call, self._side, self._columns, self._scored = call, side, columns, scored

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call, columns, args = self._call, self._columns, list(args)
        alike = name_of(func) == call.name and all(isinstance(arg, Tensor) for arg in args[:2]) and len(args) > 1
        if alike and args[0].shape[1:] == call.operands[0].shape[1:] and place(self._names) == call.place:
            if self._scored:
                args[1 - self._side] = torch.addcmul(columns.mean, args[1 - self._side], columns.scale)
            else:
                args[self._side] = columns.standardized(args[self._side])
        return func(*args, **(kwargs or {}))
