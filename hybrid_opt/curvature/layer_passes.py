"""The coarse model of columns that each move their own parameters, in one second-order pass a column.

A column moves a layer z = a·W' + b along (D, d). With δ the gradient at z and ā the gradient at a, its slope is
⟨δ, a·D' + d⟩, and a change of W reaches that slope only through z and through ā = δ·W. Differentiating there, instead
of at the weights, forms no weight gradient and stops at the column's own layer. Samples may interact. Parameters of
any other kind are differentiated directly, so with no layers at all these are plain Hessian-vector products.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import to_coarse
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, PRODUCT_PASSES, Autograd, differentiate, pull_back
from hybrid_opt.curvature.trace import Layer
from hybrid_opt.curvature.vectors import working_dtype

_LEVERAGE_SAMPLES = 16


@dataclass
class _Column:
    """Its slope changes as Σ ⟨sources, source_weights⟩; it changes others' as Σ ⟨∂/∂targets, target_weights⟩."""

    sources: list[Tensor] = field(default_factory=list)
    source_weights: list[Tensor] = field(default_factory=list)
    targets: list[Tensor] = field(default_factory=list)
    target_weights: list[Tensor] = field(default_factory=list)

    def add(self, source: Tensor, target: Tensor, weight: Tensor) -> None:
        self.sources.append(source)
        self.source_weights.append(weight[None])
        if target.requires_grad:
            self.targets.append(target)
            self.target_weights.append(weight)


def layer_model(
    local: Autograd, layers: list[Layer], directions: list[Tensor], groups: list[list[int]]
) -> tuple[Tensor, Tensor]:
    """P'g and P'HP, where column i is `directions` at the parameter positions `groups[i]`, and zero elsewhere."""
    column_of = {position: i for i, group in enumerate(groups) for position in group}
    layers = [layer for layer in layers if _within_one_column(layer, column_of)]
    plain = sorted(column_of.keys() - {position for layer in layers for position in layer.positions})
    calls = [call for layer in layers for call in layer.calls]
    wanted = [local.params[position] for position in plain] + [call.output for call in calls]
    wanted += [call.input for call in calls if call.input.requires_grad]
    gradient_at = dict(zip(wanted, differentiate(local.loss, wanted, create_graph=True), strict=True))

    columns = [_Column() for _ in groups]
    gradient = directions[0].new_zeros(len(groups), dtype=working_dtype(directions))
    for position in plain:
        param, i = local.params[position], column_of[position]
        columns[i].add(gradient_at[param], param, directions[position])
        gradient[i] += _inner(gradient_at[param], directions[position])
    for layer in layers:
        i, bias = column_of[layer.weight], None if layer.bias is None else directions[layer.bias]
        for call in layer.calls:
            inputs = call.input.detach().requires_grad_(call.input.requires_grad)
            push = call.function(inputs, directions[layer.weight], bias, **call.options)
            columns[i].add(gradient_at[call.output], call.output, push.detach())
            gradient[i] += _inner(gradient_at[call.output], push)
            if inputs.requires_grad:
                (pull,) = torch.autograd.grad(push, inputs, gradient_at[call.output].detach())
                columns[i].add(call.input, gradient_at[call.input], pull)

    hessian = gradient.new_zeros(len(groups), len(groups))
    for i, column in enumerate(columns):
        targets = [target for later in columns[i:] for target in later.targets]
        changes = iter(pull_back(column.sources, column.source_weights, targets))
        for j in range(i, len(columns)):
            terms = [_inner(next(changes), weight) for weight in columns[j].target_weights]
            hessian[i, j] = hessian[j, i] = torch.stack(terms).sum()
    # On average a pass covers half of the network, and weight gradients would be half of its cost.
    local.charge(GRADIENT_PASSES + 1 + len(groups) * PRODUCT_PASSES / (4 if layers else 2))
    return gradient, hessian


def _within_one_column(layer: Layer, column_of: dict[int, int]) -> bool:
    return layer.weight in column_of and all(column_of.get(i) == column_of[layer.weight] for i in layer.positions)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    dtype = torch.promote_types(left.dtype, torch.float32)
    return left.detach().reshape(-1).to(dtype) @ right.detach().reshape(-1).to(dtype)


def leverage(layers: list[Layer], directions: list[Tensor], groups: list[list[int]]) -> Tensor:
    """For each column, the most that a unit step moves one of its layers' outputs, in root mean square.

    The unit is the outputs' own size, but at least 1, which is the width of most activation functions.
    """
    column_of = {position: i for i, group in enumerate(groups) for position in group}
    found = directions[0].new_zeros(len(groups), dtype=torch.float32)
    for layer in (layer for layer in layers if layer.weight in column_of):
        call, i = layer.calls[-1], column_of[layer.weight]
        bias = None if layer.bias is None else directions[layer.bias]
        # A few samples are enough, and much cheaper than the batch.
        rows = slice(_LEVERAGE_SAMPLES if call.input.ndim >= directions[layer.weight].ndim else None)
        push = call.function(call.input.detach()[rows], directions[layer.weight], bias, **call.options)
        found[i].clamp_min_(_size(push) / _size(call.output.detach()[rows]).clamp_min(1.0))
    return to_coarse(found)


def _size(values: Tensor) -> Tensor:
    return values.float().square().mean().sqrt()
