"""The gradient of every residual in one term, from one backward pass for each output of a sample.

That works where a row of a matrix product feeds one sample's residuals. Nothing is assumed about which: a `Plan` is
found by comparing with autograd, and the parameters that fail the comparison take a slower route that is always right.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, PRODUCT_PASSES, differentiate, pull_back
from hybrid_opt.curvature.residual.nodes import Node
from hybrid_opt.curvature.residual.rows import Block
from hybrid_opt.curvature.residual.samples import Piece, SampleGradients
from hybrid_opt.curvature.residual.squares import Term
from hybrid_opt.curvature.residual.uses import find_uses
from hybrid_opt.curvature.vectors import leaf_of, random_like, working_dtype
from hybrid_opt.errors import UnsupportedLossError

# A sample's further outputs share these passes, with random signs.
_MOST_PASSES = 4
_SLOW_CHUNK = 16
# A backward pass without the products that form the weights' gradients.
_SLOPE_PASSES = 0.7 * GRADIENT_PASSES


@dataclass(frozen=True)
class Plan:
    """The flat residual holds `outputs` numbers for each sample: side by side if `interleaved`, and else in runs.

    With `aligned`, row i of every use belongs to sample i. Otherwise one more pass asks the rows whom they feed.
    `slow` lists the positions of the parameters that the fast route gets wrong.
    """

    outputs: int = 1
    interleaved: bool = True
    aligned: bool = True
    slow: tuple[int, ...] = ()

    @property
    def passes(self) -> int:
        return min(self.outputs, _MOST_PASSES)


@dataclass(frozen=True)
class Run:
    """One pass's share of a term: its residuals, their gradients, and those summed in `count` buckets.

    The residuals carry their weights and random signs. `gradients` is None where only the sums could be afforded.
    """

    values: Tensor
    gradients: SampleGradients | None
    count: int
    blocks: dict[int, Block]


class Jacobian:
    """`charge` hears of the work, in forward passes. `share` is this term's share of the loss's residuals."""

    def __init__(self, term: Term, params: Sequence[Tensor], charge: Callable[[float], None], share: float) -> None:
        self._shape, self._params = term.residual.shape, params
        # A small term costs more than its share.
        self._charge = lambda passes: charge(passes * share**0.7)
        self._dtype = working_dtype(params)
        self._residual, self._scale = term.residual.reshape(-1).clone(), term.scale
        assert self._residual.grad_fn is not None
        positions = {id(leaf_of(param)): i for i, param in enumerate(params)}
        self._uses, self._others = find_uses(self._residual.grad_fn, positions)

    @property
    def signature(self) -> list[int]:
        """A plan holds while this stays the same."""
        return [len(self._uses), len(self._others), *self._shape[1:], *self._row_ratios()]

    def most_rows(self, plan: Plan) -> int:
        return self._samples(plan) * plan.passes

    def slow_size(self, plan: Plan) -> int:
        """How many numbers take the slow route."""
        return sum(self._params[position].numel() for position in {*self._others, *plan.slow})

    def depths(self, plan: Plan, rows: int) -> dict[int, float]:
        """For each parameter, about how many outer products one of `rows` buckets sums. Infinite if it has none."""
        depths = dict.fromkeys({*self._others, *plan.slow}, math.inf)
        share = self._bucket_size(plan, rows) / self._samples(plan)
        for use in self._uses:
            depths[use.position] = depths.get(use.position, 0) + max(use.rows * share, 1)
        return depths

    def plan(self) -> Plan:
        """The cheapest plan among those that leave the fewest numbers to the slow route."""
        best = None
        for candidate in self._candidates():
            checked = replace(candidate, slow=self._wrong_positions(candidate))
            if best is None or self.slow_size(checked) < self.slow_size(best):
                best = checked
            if not checked.slow:
                break
        assert best is not None
        return best

    def runs(self, plan: Plan, rows: int, generator: torch.Generator) -> list[Run]:
        """With at most about `rows` buckets in all. Neighbours share one, which on a grid spreads them evenly."""
        samples, size = self._samples(plan), self._bucket_size(plan, rows)
        signed = size > 1 or plan.outputs > plan.passes
        owners, cotangents = self._cotangents(plan, generator if signed else None)
        slow = sorted({*self._others, *plan.slow})
        cheaper = PRODUCT_PASSES * self.slow_size(plan) < GRADIENT_PASSES * plan.passes * (samples // size)
        columns = self._columns(slow) if cheaper else None
        runs = []
        for cotangent in cotangents:
            gradients = self._fast_gradients(plan, owners, cotangent)
            for position, column in (columns or {}).items():
                gradients.pieces[position] = [Piece(self._by_sample(column * cotangent[:, None], owners, samples))]
            blocks = gradients.summed(size)
            if columns is None:
                blocks |= self._rows(slow, owners // size, samples // size, cotangent)
            values = self._by_sample(self._residual.detach() * cotangent, owners, samples)
            runs.append(Run(values, None if columns is None else gradients, samples // size, blocks))
        return runs

    def _samples(self, plan: Plan) -> int:
        return math.ceil(len(self._residual) / plan.outputs)

    def _bucket_size(self, plan: Plan, rows: int) -> int:
        return math.ceil(self._samples(plan) / max(rows // plan.passes, 1))

    def _row_ratios(self) -> list[int]:
        """Residuals for each row of a use, or 0 where that is no whole number."""
        total = len(self._residual)
        return sorted({0 if total % use.rows else total // use.rows for use in self._uses})

    def _by_sample(self, values: Tensor, owners: Tensor, samples: int) -> Tensor:
        if samples == len(values):
            return values.to(self._dtype)
        return values.new_zeros(samples, *values.shape[1:]).index_add_(0, owners, values).to(self._dtype)

    def _cotangents(self, plan: Plan, generator: torch.Generator | None) -> tuple[Tensor, list[Tensor]]:
        """Each flat residual's sample, and for each pass the factor on each residual."""
        flat, samples = torch.arange(len(self._residual), device=self._residual.device), self._samples(plan)
        factors = self._scale if generator is None else self._scale.copysign(random_like(self._scale, generator))
        if plan.outputs == 1:
            return flat, [factors]
        owners = flat // plan.outputs if plan.interleaved else flat % samples
        outputs = flat % plan.outputs if plan.interleaved else flat // samples
        return owners, [factors * (outputs % plan.passes == number) for number in range(plan.passes)]

    def _candidates(self) -> Iterator[Plan]:
        total, layouts = len(self._residual), [(1, True)]
        if len(self._shape) > 1:
            layouts += [(self._shape[-1], True), (total // self._shape[0], True), (self._shape[0], False)]
        layouts += [(ratio, order) for ratio in self._row_ratios()[-2:] if ratio for order in (True, False)]
        layouts = list(dict.fromkeys((outputs, interleaved or outputs == 1) for outputs, interleaved in layouts))
        for aligned in (True, False):
            for outputs, interleaved in layouts:
                if not aligned or self._row_ratios() in ([], [outputs]):
                    yield Plan(outputs, interleaved, aligned)

    def _wrong_positions(self, plan: Plan) -> tuple[int, ...]:
        """Where a random combination of the fast route's gradients differs from autograd's."""
        if not (positions := sorted({use.position for use in self._uses})):
            return ()
        generator = torch.Generator().manual_seed(0)
        owners, cotangents = self._cotangents(plan, generator)
        parts, combination = [p.new_zeros(p.numel(), dtype=self._dtype) for p in self._params], 0 * self._scale
        for cotangent in cotangents:
            weights = random_like(parts[0].new_empty(self._samples(plan)), generator)
            self._fast_gradients(plan, owners, cotangent).add_combination(weights, parts)
            combination += cotangent * weights[owners]
        self._charge(GRADIENT_PASSES)
        expected = differentiate(self._residual @ combination, [self._params[position] for position in positions])
        errors = torch.stack([(parts[i] - g.flatten()).norm() for i, g in zip(positions, expected, strict=True)])
        sizes = torch.stack([gradient.norm() for gradient in expected])
        tolerance = 3 * math.sqrt(torch.finfo(self._residual.dtype).eps)
        # A gradient that cancels, as a bias's does in a difference of two outputs, is nothing but rounding.
        right = (errors <= tolerance * (sizes + tolerance * sizes.max())).tolist()
        return tuple(position for position, is_right in zip(positions, right, strict=True) if not is_right)

    def _fast_gradients(self, plan: Plan, owners: Tensor, cotangent: Tensor) -> SampleGradients:
        uses, samples = [use for use in self._uses if use.position not in plan.slow], self._samples(plan)
        nodes = list(dict.fromkeys(use.node for use in uses))
        slopes = self._slopes(nodes, cotangent)
        labelled = {} if plan.aligned else self._slopes(nodes, cotangent * (owners + 1))
        pieces: dict[int, list[Piece]] = {}
        fed = {
            use.node: _fed(slopes[use.node], labelled[use.node], use.rows, samples)
            for use in uses
            if use.node in labelled
        }
        for use in uses:
            if use.node in slopes:
                left, right = use.factors(slopes[use.node])
                piece = Piece(left.to(self._dtype), None if right is None else right.to(self._dtype))
                pieces.setdefault(use.position, []).append(_owned(piece, *fed[use.node]) if fed else piece)
        return SampleGradients(samples, pieces)

    def _slopes(self, nodes: list[Node], cotangent: Tensor) -> dict[Node, Tensor]:
        if not nodes:
            return {}
        self._charge(_SLOPE_PASSES)
        edges = [GradientEdge(node, 0) for node in nodes]
        found = torch.autograd.grad(self._residual, edges, cotangent, retain_graph=True, allow_unused=True)
        return {node: slope.as_subclass(Tensor) for node, slope in zip(nodes, found, strict=True) if slope is not None}

    def _columns(self, positions: list[int]) -> dict[int, Tensor] | None:
        """The slow route for few parameters. J'z is linear in z, so its derivative in z is J."""
        columns = {}
        stand_in = torch.zeros_like(self._residual, requires_grad=True)
        params = [self._params[position] for position in positions]
        try:
            pulled = differentiate(self._residual @ stand_in, params, create_graph=True) if params else []
            for position, part in zip(positions, pulled, strict=True):
                self._charge(PRODUCT_PASSES * part.numel())
                units = torch.eye(part.numel(), dtype=part.dtype, device=part.device).split(_SLOW_CHUNK)
                columns[position] = torch.cat([pull_back([part.flatten()], [u], [stand_in])[0] for u in units]).T
        except UnsupportedLossError:
            return None
        return columns

    def _rows(self, positions: list[int], buckets: Tensor, count: int, cotangent: Tensor) -> dict[int, Block]:
        """The slow route for many: a backward pass for each bucket."""
        self._charge(GRADIENT_PASSES * count)
        params, chunks = [self._params[position] for position in positions], []
        for numbers in torch.arange(count, device=buckets.device).split(_SLOW_CHUNK):
            parts = pull_back([self._residual], [(buckets == numbers[:, None]) * cotangent], params)
            chunks.append([part.reshape(len(numbers), -1).to(self._dtype) for part in parts])
        return dict(zip(positions, map(torch.cat, zip(*chunks, strict=True)), strict=True))


def _fed(slope: Tensor, labelled: Tensor, rows: int, samples: int) -> tuple[Tensor, Tensor]:
    """The rows that feed a sample, and those samples.

    `labelled` is the slope with each sample's cotangent multiplied by its number, counted from 1.
    """
    slope, labelled = slope.reshape(rows, -1), labelled.reshape(rows, -1)
    largest = slope.abs().argmax(1, keepdim=True)
    numbers = (labelled.gather(1, largest) / slope.gather(1, largest))[:, 0].nan_to_num(0.0, 0.0, 0.0).round()
    (feeding,) = numbers.nonzero(as_tuple=True)
    return feeding, numbers[feeding].clamp(1, samples).long() - 1


def _owned(piece: Piece, rows: Tensor, owners: Tensor) -> Piece:
    return Piece(piece.left[rows], None if piece.right is None else piece.right[rows], owners)
