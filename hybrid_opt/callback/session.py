"""The loss on kept batches while one replay lasts, and a tally of the work that goes into it."""

import math
from collections.abc import Callable, Mapping
from itertools import islice
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from hybrid_opt.callback.audit import altered, without_inner_hooks
from hybrid_opt.callback.batches import Kept, Pool, sample_count
from hybrid_opt.callback.prices import Prices
from hybrid_opt.callback.replay import Evaluate, raised_by_user
from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, differentiate
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.signal import blind_loss
from hybrid_opt.curvature.vectors import as_real, assign, flatten, random_like, real_leaves, unflatten, visiting
from hybrid_opt.errors import is_deliberate
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.remedies.protocol import Problem

T = TypeVar("T")
# Setting the module's state and the generators aside.
_SECONDS_TO_OPEN = 7e-4


class NoLossError(Exception):
    """`training_step` skipped every batch that was tried."""


class Glance(NamedTuple):
    """The loss, and that of the same model if it ignored its inputs."""

    loss: float
    blind_loss: float | None


class Session:
    """`decay` is the optimizer's weight decay as a term of the loss, and `floor` the loss's constant part."""

    def __init__(
        self,
        evaluate: Evaluate,
        params: list[Tensor],
        pool: Pool,
        ranks: Ranks,
        decay: Mapping[Tensor, float | Tensor],
        prices: Prices,
        floor: float,
    ) -> None:
        self.params, self.pool, self.ranks, self.prices = real_leaves(params), pool, ranks, prices
        self.floor = floor
        self._evaluate, self._decay = evaluate, decay
        self._objectives: list[Objective] = []
        self._passes, self._seconds = 0.0, _SECONDS_TO_OPEN

    @property
    def seconds(self) -> float:
        """Counted, in the unit of `cost.seconds`."""
        forward = self.prices.forward or 0.0
        priced = sum(objective.passes * (objective.pass_seconds or forward) for objective in self._objectives)
        return self._seconds + self._passes * forward + priced

    def price(self) -> None:
        if self.prices.forward is None:
            (self.prices.samples,) = self.ranks.mean_of(sample_count(self.pool.recent[-1].batch))
            self._seconds += self.prices.measure(self.objective(Problem(), fresh_batch=True))

    def metered(self, name: str, objective: Objective, action: Callable[[], T]) -> T:
        """Charge a probe's passes at the price of the first one, which is metered operation by operation."""
        prices, before = self.prices, objective.passes
        if name in prices.probes or prices.surcharge is not None:
            result = action()
        else:
            with cost.metering() as reading:
                result = action()
            (prices.probes[name],) = self.ranks.mean_of(reading.seconds / (objective.passes - before))
            self._seconds += reading.overhead
        usual = objective.pass_seconds or prices.forward or 0.0
        self._seconds += (prices.probes.get(name, usual + (prices.surcharge or 0.0)) - usual) * (
            objective.passes - before
        )
        return result

    def objective(self, problem: Problem, fresh_batch: bool = False, brief: bool = False) -> Objective:
        """On the newest batch alone, if that is asked for or every batch gives the same loss.

        A `brief` one draws its directions from that batch too.
        """
        pool, exact, seconds = self.pool, problem.exact, problem.pass_seconds
        fit, other = pool.fit[-1:] if exact or fresh_batch or brief else pool.fit, [] if brief else pool.sketch
        if (share := self.prices.share) < 1 and not (exact or fresh_batch):
            fit, other = ([kept.part(share) for kept in batches[-1:]] for batches in (fit, other))
            seconds = share * (self.prices.forward or 0.0)
        sketch = self._mean_loss(other, fit) if other and not exact else None
        loss = self._mean_loss(fit)
        # Mini-batch steps leave it to the checks: beside a plateau's curvature, decay would hold every layer still.
        closure = (lambda: loss() + self._penalty()) if exact and self._decay else loss
        return self._tallied(
            Objective(
                self.params,
                closure,
                sketch=sketch,
                ranks=self.ranks,
                batches=len(fit),
                pass_seconds=seconds,
                floor=self.floor,
            )
        )

    def over(self, batches: list[Kept]) -> Objective:
        """On the part of these batches that second-order passes use."""
        share = self.prices.share
        closure, seconds = self._mean_loss([kept.part(share) for kept in batches]), share * (self.prices.forward or 0.0)
        return self._tallied(
            Objective(self.params, closure, ranks=self.ranks, batches=len(batches), pass_seconds=seconds)
        )

    def glance(self) -> Glance:
        with usual_kernels():
            return Glance(*blind_loss(self.objective(Problem())))

    def verify_curvature(self) -> None:
        self.over(self.pool.fit[-1:]).verify_curvature()

    def hooked(self, model: nn.Module) -> list[bool]:
        """For each parameter, whether a hook on a module or an activation alters its gradient."""
        objective = self.objective(Problem(), fresh_batch=True)
        with usual_kernels(), without_inner_hooks(model) as found_any:
            loss = objective.evaluate()
        if self.ranks.all(not found_any()):
            return [False] * len(self.params)
        objective.charge(GRADIENT_PASSES)
        raw = self.ranks.mean(flatten(differentiate(loss, self.params)))
        return altered(unflatten(raw, self.params), unflatten(self.gradient(), self.params)).tolist()

    def gradient(self, objective: Objective | None = None) -> Tensor:
        """By default, on the newest batch."""
        objective = objective or self.objective(Problem(), fresh_batch=True)
        objective.charge(GRADIENT_PASSES)
        with usual_kernels():
            return self.ranks.mean(flatten(differentiate(objective.evaluate(), self.params)))

    def mean_losses(self, points: list[Tensor], batches: list[Kept]) -> list[float]:
        """The loss at each point."""
        means = []
        with visiting(self.params):
            for point in points:
                assign(self.params, point)
                means.append(sum(self._losses(batches)) / len(batches))
        return means

    def judges(self, count: int) -> tuple[list[Kept], float]:
        """Up to `count` reference batches that are not skipped, and their mean loss."""
        found = ((kept, self._losses([kept])[0]) for kept in reversed(self.pool.reference))
        chosen = list(islice((pair for pair in found if math.isfinite(pair[1])), count))
        if not chosen:
            raise NoLossError
        batches, losses = zip(*chosen, strict=True)
        return list(batches), sum(losses) / len(losses)

    def compare(self, other: Tensor, is_older: bool, exact: bool) -> Comparison:
        """The current weights and `other`, both measured now: a loss that drifts cannot pass for progress or harm."""
        batches = self.pool.reference[-1:] if exact else self.pool.reference
        here = self._losses(batches)
        with visiting(self.params, other):
            there = self._losses(batches)
        before, after = (there, here) if is_older else (here, there)
        if (comparison := Comparison.of(before, after, self.floor)) is None:
            raise NoLossError
        return comparison

    def same_function(self, first: Kept, second: Kept, generator: torch.Generator) -> bool:
        """Tried at a random point, since on a plateau every batch may have the same loss."""
        params = self.params
        noise = [random_like(p, generator) / math.sqrt(max(p[0].numel() if p.ndim else 1, 1)) for p in params]
        self._passes += 2
        try:
            with visiting(params, flatten(params) + flatten(noise)), usual_kernels():
                one, other = (self._mean_loss([kept])().detach() for kept in (first, second))
        except Exception as error:
            if raised_by_user(error) and is_deliberate(error):
                raise
            # The loss is under no duty to exist at such a point.
            return self.ranks.all(False)
        # Half precision rounds different losses to the same number.
        rounding = torch.finfo(one.dtype).eps
        return self.ranks.all(rounding < 1e-6 and bool((one - other).abs() <= 30 * rounding * one.abs() < math.inf))

    def _losses(self, batches: list[Kept]) -> list[float]:
        """NaN for a batch that is skipped."""
        self._passes += len(batches)
        nothing = self.params[0].new_full((), math.nan)

        def value(kept: Kept) -> Tensor:
            loss = self._evaluate(kept)
            return nothing if loss is None else loss.detach().as_subclass(Tensor).reshape(()).to(nothing.device)

        with usual_kernels():
            penalty, *losses = torch.stack([self._penalty().detach(), *map(value, batches)]).tolist()
        return self.ranks.mean_of(*(loss + penalty for loss in losses))

    def _tallied(self, objective: Objective) -> Objective:
        self._objectives.append(objective)
        return objective

    def _penalty(self) -> Tensor:
        terms = ((rate / 2 * as_real(param).square()).sum() for param, rate in self._decay.items())
        return sum(terms, self.params[0].new_zeros(()))

    def _mean_loss(self, *choices: list[Kept]) -> Closure:
        """Over the first list of batches that `training_step` does not skip altogether."""

        def closure() -> Tensor:
            for batches in choices:
                if losses := [loss.reshape(()) for loss in map(self._evaluate, batches) if loss is not None]:
                    return losses[0] if len(losses) == 1 else torch.stack(losses).mean()
            raise NoLossError

        return closure
