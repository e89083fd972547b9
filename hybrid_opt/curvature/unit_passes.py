"""A block of the Hessian, by coordinates, in one second-order pass for each distinct output unit.

Take a weight W[o, k] of a linear layer with inputs a, outputs z and output gradients δ. If samples do not interact,
one pass that pushes unit o of every sample gives, sample by sample, the changes Δδ and Δa of each later layer, and

    H[(o, k), (o', k')] = Σ_samples a[k] · (Δδ'[o'] · a'[k'] + δ'[o'] · Δa'[k'])

for every k at once. No weight gradient is formed. A bias is a weight on an input that is always 1.

Where all of the signal goes through a narrow layer, earlier passes stop there. What they would have done beyond it is
a combination, for each sample, of the few passes that push that layer's own units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.coarse import relative_tolerance
from hybrid_opt.curvature.derivatives import Autograd, differentiate, pull_back
from hybrid_opt.curvature.trace import Call, Layer
from hybrid_opt.curvature.vectors import random_like

_WIDEST_NECK = 64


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
    layers = _picks(local, indices)
    if picks := [pick for pick in layers if len(pick.rows)]:
        if not _fill_through_neck(local, layers, block):
            _fill_by_units(_Passes(local, local.loss, picks), block)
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
    starts = [0, *accumulate(param.numel() for param in local.params)]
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
        if len(call.input) == len(layers[0].calls[0].input):
            picks.append(pick)
    return picks


def _is_plain_linear(layer: Layer) -> bool:
    call = layer.calls[0]
    return len(layer.calls) == 1 and call.function is functional.linear and call.input.ndim == 2


class _Passes:
    """Second-order passes of the scalar `top`, each of which pushes one unit of a picked layer."""

    def __init__(self, local: Autograd, top: Tensor, picks: list[_Picks]) -> None:
        self.local, self.picks = local, picks
        moving = [i for i, pick in enumerate(picks) if pick.call.input.requires_grad]
        sources = [pick.call.output for pick in picks] + [picks[i].call.input for i in moving]
        self.gradients = differentiate(top, sources, create_graph=True)
        # The derivative with respect to an input's gradient is how that input moves.
        self._cotangent = {i: g for i, g in zip(moving, self.gradients[len(picks) :], strict=True) if g.requires_grad}
        self.features = [functional.pad(p.call.input.detach(), (0, 1), value=1.0)[:, p.columns] for p in picks]
        self._slopes = [g.detach()[:, pick.units] for g, pick in zip(self.gradients, picks, strict=False)]

    def push(self, i: int, also: list[Tensor]) -> Iterator[tuple[Tensor, list[Tensor], list[Tensor]]]:
        """Some of layer i's units, the bracket above for that layer and each later one, and derivatives by `also`."""
        picks, output = self.picks, self.picks[i].call.output
        later, shifted = range(i, len(picks)), [j for j in self._cotangent if j > i]
        targets = [picks[j].call.output for j in later] + [self._cotangent[j] for j in shifted] + also
        for units in picks[i].units.unique().split(self.local.chunk_for(0)):
            self.local.charge(len(units))
            push = functional.one_hot(units, output.shape[1]).to(output)
            found = pull_back([self.gradients[i]], [push[:, None, :].expand(-1, len(output), -1)], targets)
            terms = {j: _select(found[j - i], picks[j].units).mul_(self.features[j]) for j in later}
            for j, move in zip(shifted, found[len(later) :], strict=False):
                columns, width = picks[j].columns, move.shape[2]
                terms[j].addcmul_(_select(move, columns % width), self._slopes[j] * (columns < width))
            yield units, list(terms.values()), list(found[len(targets) - len(also) :])


def _fill_by_units(passes: _Passes, block: Tensor, first: int = 0, slope: Tensor | None = None) -> list[Tensor]:
    """For the layers from `first` on. Returns how each coordinate moves the outputs that `slope` multiplies."""
    moves = []
    for i, pick in list(enumerate(passes.picks))[first:]:
        features = passes.features[i].T
        if slope is not None:
            moves.append(slope.new_empty(len(features), *slope.shape))
        for units, terms, tangents in passes.push(i, [] if slope is None else [slope]):
            mine, which = (pick.units[:, None] == units).nonzero().T
            for other, term in zip(passes.picks[i:], terms, strict=True):
                values = (features[mine] @ term)[which, torch.arange(len(mine), device=mine.device)]
                _set(block, pick.rows[mine], other.rows, values)
            if tangents:
                moves[-1][mine] = features[mine, :, None] * tangents[0][which]
    return moves


def _fill_through_neck(local: Autograd, layers: list[_Picks], block: Tensor) -> bool:
    """False if no narrow layer would save passes, or if some of the signal goes around it."""
    widths = [pick.call.output.shape[1] for pick in layers]
    place = widths.index(width := min(widths))
    early, late = ([pick for pick in part if len(pick.rows)] for part in (layers[: place + 1], layers[place + 1 :]))
    if not late or width > min(_WIDEST_NECK, sum(len(pick.units.unique()) for pick in early) / 2):
        return False
    call, units = layers[place].call, torch.arange(width, device=block.device)
    neck = _Picks(call, units[:0], units, torch.full_like(units, call.input.shape[1]))
    beyond = _Passes(local, local.loss, [neck, *late])
    slope = beyond.gradients[0].detach().requires_grad_()
    before = _Passes(local, (call.output * slope).sum(), early)
    whole = differentiate(local.loss, [pick.call.output for pick in early])
    if not all(map(torch.equal, whole, before.gradients)):
        return False
    moves = torch.cat(_fill_by_units(before, block, slope=slope))
    _fill_by_units(beyond, block, first=1)
    curvature, *terms = map(torch.cat, zip(*(terms for _, terms, _ in beyond.push(0, [])), strict=True))
    rows, flat = torch.cat([pick.rows for pick in early]), moves.flatten(1)
    block[rows[:, None], rows] += torch.einsum("asc,csd->asd", moves, curvature).flatten(1).matmul(flat.T).to(block)
    for pick, term in zip(late, terms, strict=True):
        _set(block, rows, pick.rows, flat @ term.transpose(0, 1).flatten(0, 1))
    return True


def _set(block: Tensor, rows: Tensor, columns: Tensor, values: Tensor) -> None:
    block[rows[:, None], columns] = values.to(block)
    block[columns[:, None], rows] = values.T.to(block)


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
