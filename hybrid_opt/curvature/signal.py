"""The signal on its way through the layers: how much of the loss it explains, and weights that let it through."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from hybrid_opt.curvature.objective import Objective

_LAYERS = (functional.linear, functional.conv1d, functional.conv2d, functional.conv3d)
_FEW_ROWS = 16
# Given a layer's weight, its bias, and its output with the units last. It returns a new output, or None.
Visit = Callable[[Tensor, Tensor | None, Tensor], Tensor | None]


class Layers(TorchFunctionMode):
    """Visits every call of a linear or convolutional layer."""

    def __init__(self, visit: Visit) -> None:
        super().__init__()
        self._visit = visit

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if func not in _LAYERS or output.is_nested:
            return output
        named = dict(zip(("input", "weight", "bias"), args, strict=False)) | (kwargs or {})
        if named["weight"].ndim < 2:
            return output
        units = 1 - named["weight"].ndim
        changed = self._visit(named["weight"], named.get("bias"), output.as_subclass(Tensor).movedim(units, -1))
        return output if changed is None else changed.movedim(-1, units).contiguous().as_subclass(type(output))


def rows_of(output: Tensor) -> Tensor:
    """One for each sample and position."""
    return output.detach().reshape(-1, output.shape[-1]).to(torch.promote_types(output.dtype, torch.float32))


def baseline_loss(objective: Objective) -> tuple[float, float | None]:
    """The loss, and the loss when every layer gives its mean output whatever the input. None if there are no layers."""
    means: list[Tensor] = []
    by_weight: dict[Tensor, list[Tensor]] = {}

    def note(weight: Tensor, bias: Tensor | None, output: Tensor) -> None:
        means.append(rows_of(output).mean(0).to(output))
        by_weight.setdefault(weight, []).append(means[-1])

    def blind(weight: Tensor, bias: Tensor | None, output: Tensor) -> Tensor | None:
        mean = means.pop(0) if means else None
        if output[..., 0].numel() < _FEW_ROWS and weight in by_weight:
            # The mean of so few would give their inputs away, so the other batches are drawn on.
            mean = torch.stack(by_weight[weight]).mean(0)
        # The graph stays whole, for a loss that differentiates inside.
        return 0 * output + mean if mean is not None and mean.shape == output.shape[-1:] else None

    with Layers(note):
        seeing = float(objective.evaluate().detach())
    found = objective.ranks.all(bool(means))
    with Layers(blind):
        seeing, blinded = objective.ranks.mean_of(seeing, float(objective.evaluate().detach()))
    return seeing, blinded if found else None


def output_layer(objective: Objective) -> tuple[Tensor | None, Tensor | None, Tensor]:
    """The weight and bias of the last layer to be called, and each unit's mean output."""
    calls: list[tuple[Tensor, Tensor | None, Tensor]] = []
    with Layers(lambda weight, bias, output: calls.append((weight, bias, rows_of(output).mean(0)))):
        objective.evaluate()
    if not calls:
        return None, None, torch.empty(0)
    weight, bias, _ = calls[-1]
    return weight, bias, torch.stack([mean for used, _, mean in calls if used is weight]).mean(0)


def equalize(objective: Objective, last: Tensor) -> float:
    """Scale and shift each layer but `last`, in place, so that its outputs have mean 0 and variance 1 on this batch.

    Returns the product of the factors: by how much the signal had shrunk (Mishkin and Matas, 2016).
    """
    waiting, factors = {id(param) for param in objective.params} - {id(last)}, []

    def visit(weight: Tensor, bias: Tensor | None, output: Tensor) -> Tensor | None:
        if id(weight) not in waiting or (bias is not None and id(bias) not in waiting):
            return None
        waiting.remove(id(weight))
        rows = rows_of(output)
        centre = rows.mean(0) * (bias is not None)
        spread = (rows - centre).square().mean().sqrt()
        factors.append(factor := torch.where(spread > 0, 1 / spread, 1.0))
        weight.data.mul_(factor)
        if bias is not None:
            bias.data.sub_(centre).mul_(factor)
        return ((output - centre) * factor).to(output)

    with Layers(visit):
        objective.evaluate()
    # The first layer's factor only says how large the inputs are.
    return float(torch.stack(factors[1:]).prod()) if len(factors) > 1 else 1.0
