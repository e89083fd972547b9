"""The loss on kept batches while one replay lasts, and a tally of the work that goes into it."""

import math

import torch
from torch import Tensor

from hybrid_opt.callback.batches import Kept, Pool
from hybrid_opt.callback.replay import Evaluate, raised_by_user
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.vectors import flatten, random_like, visiting
from hybrid_opt.errors import is_deliberate
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.remedies.protocol import Problem


class NoLossError(Exception):
    """`training_step` skipped every batch that was tried."""


class Session:
    """`decay` is the optimizer's weight decay, where it is a term of the loss."""

    def __init__(
        self, evaluate: Evaluate, params: list[Tensor], pool: Pool, ranks: Ranks, decay: dict[Tensor, float]
    ) -> None:
        self.params, self.pool, self.ranks = params, pool, ranks
        self._evaluate, self._decay = evaluate, decay
        self._objectives: list[Objective] = []
        self._passes = 0.0

    @property
    def passes(self) -> float:
        """In forward passes of one batch."""
        return self._passes + sum(objective.passes for objective in self._objectives)

    def objective(self, problem: Problem, fresh_batch: bool = False) -> Objective:
        """On the newest batch alone, if that is asked for or every batch gives the same loss."""
        pool, exact = self.pool, problem.exact
        fit = pool.fit[-1:] if exact or fresh_batch else pool.fit
        sketch = self._mean_loss(pool.sketch, fit) if pool.sketch and not exact else None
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
                pass_seconds=problem.pass_seconds,
            )
        )

    def verify_curvature(self) -> None:
        self._tallied(Objective(self.params, self._mean_loss(self.pool.fit))).verify_curvature()

    def compare(self, other: Tensor, is_older: bool, exact: bool) -> Comparison:
        """The current weights and `other`, both measured now: a loss that drifts cannot pass for progress or harm."""
        batches = self.pool.reference[-1:] if exact else self.pool.reference

        def losses() -> list[float]:
            found = map(self._evaluate, batches)
            penalty = float(self._penalty().detach())
            return self.ranks.mean_of(*(math.nan if loss is None else float(loss.detach()) + penalty for loss in found))

        here = losses()
        with visiting(self.params, other):
            there = losses()
        before, after = (there, here) if is_older else (here, there)
        self._passes += 2 * len(batches)
        if (comparison := Comparison.of(before, after)) is None:
            raise NoLossError
        return comparison

    def same_function(self, first: Kept, second: Kept, generator: torch.Generator) -> bool:
        """Tried at a random point, since on a plateau every batch may have the same loss."""
        params = self.params
        noise = [random_like(p, generator) / math.sqrt(max(p[0].numel() if p.ndim else 1, 1)) for p in params]
        self._passes += 2
        try:
            with visiting(params, flatten(params) + flatten(noise)):
                one, other = (self._mean_loss([kept])().detach() for kept in (first, second))
        except Exception as error:
            if raised_by_user(error) and is_deliberate(error):
                raise
            # The loss is under no duty to exist at such a point.
            return self.ranks.all(False)
        # Half precision rounds different losses to the same number.
        rounding = torch.finfo(one.dtype).eps
        return self.ranks.all(rounding < 1e-6 and bool((one - other).abs() <= 30 * rounding * one.abs() < math.inf))

    def _tallied(self, objective: Objective) -> Objective:
        self._objectives.append(objective)
        return objective

    def _penalty(self) -> Tensor:
        return sum((rate / 2 * param.square().sum() for param, rate in self._decay.items()), torch.zeros(()))

    def _mean_loss(self, *choices: list[Kept]) -> Closure:
        """Over the first list of batches that `training_step` does not skip altogether."""

        def closure() -> Tensor:
            for batches in choices:
                if losses := [loss.reshape(()) for loss in map(self._evaluate, batches) if loss is not None]:
                    return losses[0] if len(losses) == 1 else torch.stack(losses).mean()
            raise NoLossError

        return closure
