"""A block of the Hessian, by coordinates, in one second-order pass for each distinct output unit.

Take a weight W[o, k] of a linear layer with inputs a, outputs z and output gradients δ. If samples do not interact,
one pass that pushes unit o of every sample gives, sample by sample, the changes Δδ and Δa of each later layer, and

    H[(o, k), (o', k')] = Σ_samples a[k] · (Δδ'[o'] · a'[k'] + δ'[o'] · Δa'[k'])

for every k at once. No weight gradient is formed. A bias is a weight on an input that is always 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.coarse import relative_tolerance
from hybrid_opt.curvature.derivatives import Autograd, differentiate, pull_back
from hybrid_opt.curvature.trace import Call, Layer
from hybrid_opt.curvature.vectors import random_like


@dataclass
class _Picks:
    """The chosen coordinates of one layer. The column of a bias is one past the last input."""

    call: Call
    rows: Tensor
    units: Tensor
    columns: Tensor


def hessian_block(local: Autograd, indices: Tensor) -> Tensor:
    """H[indices][:, indices]: by unit passes where they agree with one plain product, and row by row elsewhere."""
    block = local.gradient.new_zeros(len(indices), len(indices))
    plain = torch.ones(len(indices), dtype=torch.bool, device=indices.device)
    if picks := _picks(local, indices):
        _fill_by_units(local, picks, block)
        rows = torch.cat([pick.rows for pick in picks])
        if _agrees(local, indices[rows], block[rows][:, rows]):
            plain[rows] = False
    for rows in plain.nonzero()[:, 0].split(local.chunk) if plain.any() else ():
        units = block.new_zeros(len(rows), len(local.gradient)).scatter_(1, indices[rows, None], 1.0)
        found = local.products(units)[:, indices]
        block[rows], block[:, rows] = found, found.T
    return block


def _picks(local: Autograd, indices: Tensor) -> list[_Picks]:
    layers = [layer for layer in local.trace.self_contained_layers(local.loss) if _is_plain_linear(layer)]
    starts = [0, *torch.tensor([p.numel() for p in local.params]).cumsum(0).tolist()]
    picks = []
    for layer in layers:
        call, parts = layer.calls[0], []
        width = call.input.shape[1]
        for position in layer.positions:
            rows = ((indices >= starts[position]) & (indices < starts[position + 1])).nonzero()[:, 0]
            offsets = indices[rows] - starts[position]
            is_weight = position == layer.weight
            parts.append(
                (rows, offsets // width, offsets % width) if is_weight else (rows, offsets, offsets * 0 + width)
            )
        pick = _Picks(call, *map(torch.cat, zip(*parts, strict=True)))
        if len(pick.rows) and len(call.input) == len(layers[0].calls[0].input):
            picks.append(pick)
    return picks


def _is_plain_linear(layer: Layer) -> bool:
    call = layer.calls[0]
    return len(layer.calls) == 1 and call.function is functional.linear and call.input.ndim == 2


def _fill_by_units(local: Autograd, picks: list[_Picks], block: Tensor) -> None:
    moving = [i for i, pick in enumerate(picks) if pick.call.input.requires_grad]
    sources = [pick.call.output for pick in picks] + [picks[i].call.input for i in moving]
    gradients = differentiate(local.loss, sources, create_graph=True)
    # The derivative with respect to an input's gradient is how that input moves.
    cotangent = {i: g for i, g in zip(moving, gradients[len(picks) :], strict=True) if g.requires_grad}
    features = [functional.pad(pick.call.input.detach(), (0, 1), value=1.0)[:, pick.columns] for pick in picks]
    slopes = [g.detach()[:, pick.units] for g, pick in zip(gradients, picks, strict=False)]

    for i, pick in enumerate(picks):
        later, shifted = range(i, len(picks)), [j for j in cotangent if j > i]
        targets = [picks[j].call.output for j in later] + [cotangent[j] for j in shifted]
        for units in pick.units.unique().split(local.chunk_for(0)):
            local.charge(len(units))
            push = functional.one_hot(units, pick.call.output.shape[1]).to(pick.call.output)
            found = pull_back([gradients[i]], [push[:, None, :].expand(-1, len(features[i]), -1)], targets)
            moves = dict(zip(shifted, found[len(later) :], strict=True))
            mine, which = (pick.units[:, None] == units).nonzero().T
            for j, change in zip(later, found, strict=False):
                terms = _select(change, picks[j].units).mul_(features[j])
                if j in moves:
                    width = moves[j].shape[2]
                    terms.addcmul_(_select(moves[j], picks[j].columns % width), slopes[j] * (picks[j].columns < width))
                values = (features[i][:, mine].T @ terms)[which, torch.arange(len(mine))].to(block)
                block[pick.rows[mine, None], picks[j].rows] = values
                block[picks[j].rows[:, None], pick.rows[mine]] = values.T


def _select(stack: Tensor, columns: Tensor) -> Tensor:
    """stack[:, :, columns], several times as fast as indexing."""
    return stack.gather(2, columns.expand(*stack.shape[:2], -1))


def _agrees(local: Autograd, indices: Tensor, block: Tensor) -> bool:
    """Row by row, so that layers with little curvature are not hidden by those with much."""
    weights = random_like(block[0], torch.Generator().manual_seed(0))
    vector = torch.zeros_like(local.gradient).index_add_(0, indices, weights)
    expected = local.products(vector[None])[0, indices]
    scale = block.abs() @ weights.abs()
    return bool(((block @ weights - expected).abs() <= relative_tolerance(block.dtype) * scale).all())
