"""How a loss's terms share the rows of a sketch, within a memory budget, and what that will cost."""

import math
from dataclasses import astuple, dataclass, field

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.jacobian import Jacobian, Plan
from hybrid_opt.curvature.residual.rows import stays_factored
from hybrid_opt.curvature.residual.squares import Squares
from hybrid_opt.errors import NoSquaresError, is_out_of_memory

ROW_BYTES = 2**28
# Enough for the directions that matter early on, and for a usual batch to be taken whole.
_USUAL_ROWS = 448
_FEWEST_ROWS, _MOST_ROWS = 128, 2048
# More numbers than this on the slow route make a step too dear to try unasked.
_MOST_SLOW = 32
# A plan that was found where some slopes were zero may be wrong elsewhere.
_PLAN_USES = 256


@dataclass
class Plans:
    """For each term, its signature and its plan's fields."""

    known: list[tuple[list[int], tuple]] = field(default_factory=list)
    uses: int = 0

    def of(self, jacobians: list[Jacobian]) -> list[Plan]:
        self.uses += 1
        if self.uses > _PLAN_USES or [known[0] for known in self.known] != [j.signature for j in jacobians]:
            self.known, self.uses = [(jacobian.signature, astuple(jacobian.plan())) for jacobian in jacobians], 0
        return [Plan(*fields) for _, fields in self.known]


class Layout:
    """`loss` is this rank's, with its graph."""

    def __init__(self, objective: Objective, loss: Tensor) -> None:
        self._objective, cause = objective, None
        try:
            self.squares = Squares(loss)
            found = bool(self.squares and self.squares.terms)
        except (RuntimeError, AttributeError) as error:
            # A graph that cannot be read must not cost the fit its other methods.
            if is_out_of_memory(error):
                raise
            found, cause = False, error
        if not objective.ranks.all(found):
            raise NoSquaresError from cause
        self.residuals = sum(len(term.scale) for term in self.squares.terms)
        self.jacobians = [
            Jacobian(term, objective.params, objective.charge, len(term.scale) / self.residuals)
            for term in self.squares.terms
        ]

    def shares(self, plans: list[Plan], wanted: int) -> list[int]:
        """This rank's rows for each term: `wanted` on all ranks together, or as many as fit in memory."""
        limits = [jacobian.most_rows(plan) for jacobian, plan in zip(self.jacobians, plans, strict=True)]
        ranks = self._objective.ranks.count
        rows = min(wanted // ranks, sum(limits))
        while rows > len(limits) and 8 * ranks * rows * self.width(plans, _shares(rows, limits)) > ROW_BYTES:
            rows = rows * 3 // 4
        return _shares(rows, limits)

    def width(self, plans: list[Plan], shares: list[int]) -> float:
        """About how many numbers one row stores."""
        depths = [j.depths(plan, share) for j, plan, share in zip(self.jacobians, plans, shares, strict=True)]
        width = 0.0
        for position, param in enumerate(self._objective.params):
            depth = max(term.get(position, 0) for term in depths)
            factored = self._objective.ranks.count == 1 and param.ndim == 2 and stays_factored(depth, param.shape)
            width += depth * sum(param.shape) if factored else param.numel()
        return width


def usual_rows(objective: Objective) -> int:
    """As many as make their inner products cost one gradient: fewer would save little."""
    balanced = math.sqrt((1 + GRADIENT_PASSES) * objective.calibrate() / cost.seconds(flops=objective.size))
    # A sketch with four rows for each parameter already has the whole curvature.
    return min(max(round(balanced), _USUAL_ROWS), max(4 * objective.size, _FEWEST_ROWS), _MOST_ROWS)


def grown_rows(rows: int, usual: int, fill: float) -> int:
    """A sketch is accurate while well under half of its eigenvalues lie above the damping."""
    return min(max(round(rows * (1.05 if fill > 0.45 else 1 / 1.05)), usual), 3 * usual, _MOST_ROWS)


def survey(objective: Objective, insist: bool) -> float | None:
    """The forward passes that a Gauss-Newton iteration would cost.

    None where it is impossible or very slow, unless the caller insists.
    """
    ranks = objective.ranks
    try:
        layout = Layout(objective, objective.evaluate())
    except NoSquaresError:
        if insist:
            raise
        return None

    def is_fast(plans: list[Plan]) -> bool:
        sizes = [jacobian.slow_size(plan) for jacobian, plan in zip(layout.jacobians, plans, strict=True)]
        return insist or ranks.all(max(sizes) <= _MOST_SLOW)

    if not is_fast([Plan()] * len(layout.jacobians)) or not is_fast(plans := Plans().of(layout.jacobians)):
        return None
    shares = layout.shares(plans, usual_rows(objective))
    rows, width = ranks.count * sum(shares), layout.width(plans, shares)
    algebra = cost.seconds(calls=400, elements=30 * rows * (rows + width), flops=rows**2 * (rows + 2 * width))
    passes = 3 + GRADIENT_PASSES * max(plan.passes for plan in plans)
    return ranks.mean_of(passes + algebra / objective.calibrate())[0]


def _shares(rows: int, limits: list[int]) -> list[int]:
    """Equal shares, as far as each term can use them. A boundary has few points, but each one matters."""
    shares = [0] * len(limits)
    for done, term in enumerate(sorted(range(len(limits)), key=limits.__getitem__)):
        shares[term] = min(limits[term], max(1, rows // (len(limits) - done)))
        rows -= shares[term]
    return shares
