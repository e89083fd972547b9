"""The solver, set to work on kept batches."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from hybrid_opt.callback.batches import Kept, Pool
from hybrid_opt.callback.replay import Evaluate, raised_by_user
from hybrid_opt.callback.support import all_params
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.curvature.subspaces import make_subspace
from hybrid_opt.curvature.vectors import flatten, random_like, visiting
from hybrid_opt.errors import is_deliberate
from hybrid_opt.policy.diagnosis import Finding
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.solver.rules import FullBatchRule, MiniBatchRule
from hybrid_opt.solver.step import Probe, Stepper, StepRecord


class NoLossError(Exception):
    """`training_step` skipped every batch that was tried."""


@dataclass(frozen=True)
class Settings:
    subspace: str | UserSubspace
    coarse_dim: int | float | None
    rank: int | None
    seed: int
    patience: int

    def __post_init__(self) -> None:
        make_subspace(self.chosen(exact=False), self.coarse_dim, self.rank)

    def check_memory(self, optimizer: Optimizer) -> None:
        count = sum(p.numel() for p in all_params(optimizer) if p.requires_grad and not is_lazy(p))
        for exact in (False, True):
            make_subspace(self.chosen(exact), self.coarse_dim, self.rank).check_memory(max(count, 1))

    @property
    def signature(self) -> str:
        """Stored beside a subspace's memory, which means nothing to another subspace."""
        return f"{_name(self.subspace)}, {self.coarse_dim}"

    def stepper(self, exact: bool, generator: torch.Generator) -> Stepper:
        subspace = make_subspace(self.chosen(exact), self.coarse_dim, self.rank)
        return Stepper(subspace, (FullBatchRule if exact else MiniBatchRule)(self.rank), generator, eager=True)

    def chosen(self, exact: bool) -> str | UserSubspace:
        return ("krylov" if exact else "factored") if self.subspace == "auto" else self.subspace


class Engine:
    """`passes` counts the work done, in forward passes of one batch."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.generator = torch.Generator().manual_seed(settings.seed)
        self.ranks = Ranks()
        self.exact = False
        self.stepper: Stepper | None = None
        self.passes = 0.0
        # The optimizer's weight decay, where it is a term of the loss.
        self.decay: dict[Tensor, float] = {}

    def draw_seed(self) -> int:
        return int(torch.randint(2**31 - 1, (), generator=self.generator))

    def objective(self, evaluate: Evaluate, params: list[Tensor], pool: Pool) -> Objective:
        fit = pool.fit[-1:] if self.exact else pool.fit
        sketch = _mean_loss(evaluate, pool.sketch, fit) if pool.sketch and not self.exact else None
        loss = _mean_loss(evaluate, fit)
        # Mini-batch steps leave it to the checks: beside a plateau's curvature, decay would hold every layer still.
        closure = (lambda: loss() + self._penalty()) if self.exact and self.decay else loss
        return Objective(params, closure, sketch=sketch, ranks=self.ranks, batches=len(fit))

    def begin(self, evaluate: Evaluate, params: list[Tensor], pool: Pool, one_batch: bool, by_layer: bool) -> None:
        """Look at the problem afresh, and choose the subspace and the rule for it."""
        latest = pool.recent[-1]
        comparable = (one_batch or len(pool.recent) > 1) and not (by_layer and self.settings.subspace == "auto")
        self.exact = comparable and self._same_function(
            evaluate, params, latest, Kept(pool.recent[0].batch, pool.recent[0].index, self.draw_seed())
        )
        objective = Objective(params, _mean_loss(evaluate, pool.fit))
        objective.verify_curvature()
        self.passes += objective.passes
        self.stepper = self.settings.stepper(self.exact, self.generator)

    def probe(self, objective: Objective) -> tuple[Probe, Finding]:
        assert self.stepper is not None
        probe = self.stepper.probe(objective)
        scaled, chosen = probe.analysis.spectrum.values, self.settings.chosen(self.exact)
        return probe, Finding(
            loss=probe.model.loss,
            eigenvalues=probe.eigenvalues.tolist(),
            negativity=float(-scaled.min() / scaled[0].abs()) if scaled[0] else 0.0,
            decrement=probe.decrement,
            exact=self.exact,
            layered=chosen == "factored",
            subspace=_name(chosen),
        )

    def propose(self, objective: Objective, probe: Probe) -> tuple[Tensor, StepRecord]:
        """Where the step should end. If nothing is better than the current weights, there."""
        assert self.stepper is not None
        point, record = self.stepper.propose(objective, probe)
        return flatten(objective.params) if point is None else point, record

    def compare(
        self, evaluate: Evaluate, params: list[Tensor], pool: Pool, other: Tensor, is_older: bool
    ) -> Comparison:
        """The current weights and `other`, both measured now: a loss that drifts cannot pass for progress or harm."""
        batches = pool.reference[-1:] if self.exact else pool.reference

        def losses() -> list[float]:
            found = map(evaluate, batches)
            penalty = float(self._penalty().detach())
            return self.ranks.mean_of(*(math.nan if loss is None else float(loss.detach()) + penalty for loss in found))

        here = losses()
        with visiting(params, other):
            there = losses()
        before, after = (there, here) if is_older else (here, there)
        self.passes += 2 * len(batches)
        if (comparison := Comparison.of(before, after)) is None:
            raise NoLossError
        return comparison

    def forget(self) -> None:
        """The weights have jumped, so what the rule learnt at the old ones is void."""
        if self.stepper:
            self.stepper.rule.memory.clear()

    def shorten_steps(self) -> None:
        if self.stepper:
            caution = self.stepper.rule.memory.get("caution", 1.0)
            self.forget()
            self.stepper.rule.memory["caution"] = 4 * caution

    def _penalty(self) -> Tensor:
        return sum((rate / 2 * param.square().sum() for param, rate in self.decay.items()), torch.zeros(()))

    def _same_function(self, evaluate: Evaluate, params: list[Tensor], first: Kept, second: Kept) -> bool:
        """Tried at a random point, since on a plateau every batch may have the same loss."""
        noise = [random_like(p, self.generator) / math.sqrt(max(p[0].numel() if p.ndim else 1, 1)) for p in params]
        self.passes += 2
        try:
            with visiting(params, flatten(params) + flatten(noise)):
                one, other = (_mean_loss(evaluate, [kept])().detach() for kept in (first, second))
        except Exception as error:
            if raised_by_user(error) and is_deliberate(error):
                raise
            # The loss is under no duty to exist at such a point.
            return self.ranks.all(False)
        # Half precision rounds different losses to the same number.
        rounding = torch.finfo(one.dtype).eps
        return self.ranks.all(rounding < 1e-6 and bool((one - other).abs() <= 30 * rounding * one.abs() < math.inf))

    def state_dict(self) -> dict[str, Any]:
        stepper = self.stepper and self.stepper.state_dict()
        own = {"generator": self.generator.get_state(), "exact": self.exact, "signature": self.settings.signature}
        return own | {"stepper": stepper}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        self.exact, self.stepper = state["exact"], None
        if state["stepper"] and state["signature"] == self.settings.signature:
            self.stepper = self.settings.stepper(self.exact, self.generator)
            self.stepper.load_state_dict(state["stepper"])


def _name(subspace: str | UserSubspace) -> str:
    return subspace if isinstance(subspace, str) else type(subspace).__name__


def _mean_loss(evaluate: Evaluate, *choices: list[Kept]) -> Closure:
    """Over the first list of batches that `training_step` does not skip altogether."""

    def closure() -> Tensor:
        for batches in choices:
            if losses := [loss.reshape(()) for loss in map(evaluate, batches) if loss is not None]:
                return losses[0] if len(losses) == 1 else torch.stack(losses).mean()
        raise NoLossError

    return closure
