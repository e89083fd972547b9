"""Trying advice before it is given: two short runs from the same weights, one of which follows it."""

import copy
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.causes.cause import Cure
from hybrid_opt.causes.dry_run import can_dry_run, plain_settings
from hybrid_opt.policy.margins import STALL_LEAD
from hybrid_opt.policy.progress import LEAST_GAIN, Comparison
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.runtime.optimizers import follows_sizes, rate_of, stock_class
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import cloned, write

# Enough for a fresh optimizer to get going, and too few to overfit the kept batches much.
STEPS = 30
_JUDGES = 3


@dataclass
class AdviceTrial:
    """Both runs use copies of the user's optimizers, or Adam where those cannot be copied. They leave no trace.

    `allowed` is the work that may be spent. If the model has learnt nothing, a small lead counts, so long as it is more
    than the optimizer's own progress.
    """

    runtime: Runtime
    evaluator: Evaluator
    allowed: float
    unlearnt: bool
    # What the runs have cost, as the evaluator counts.
    seconds: float = 0.0
    # Whether one was not made for want of work.
    withheld: bool = False
    # By whether it starts from the first weights: the scores at the start, and after the optimizer's own run.
    _plain: dict[bool, tuple[list[float], list[float]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        pool = self.evaluator.pool
        kept = [*(pool.reference if pool.has_reference else []), *pool.recent]
        judges = min(_JUDGES, len(kept) // 2)
        self._batches, self._judges = kept[: len(kept) - judges], kept[-judges:]

    @property
    def has_first_weights(self) -> bool:
        return self.runtime.first_weights() is not None

    def confirm(self, cure: Cure, from_first: bool) -> str | None:
        """A sentence on what the advice has gained. None if it did not clearly help, or could not be afforded."""
        from_first &= self.has_first_weights
        if (work := STEPS * (1 + (from_first not in self._plain))) > self.allowed:
            self.withheld = True
            return None
        self.allowed, before = self.allowed - work, self.evaluator.seconds
        if from_first not in self._plain:
            self._plain[from_first] = self._run(Cure(), from_first, 0), self._run(Cure(), from_first)
        (start, plain), cured = self._plain[from_first], self._run(cure, from_first)
        self.seconds += self.evaluator.seconds - before
        if not self._is_ahead(start, plain, cured):
            return None
        scores = [sum(losses) / len(losses) for losses in (cured, plain)]
        origin = "first" if from_first else "present"
        return (
            f"In a trial of {STEPS} steps from the {origin} weights, this advice led to a loss of {scores[0]:.3g} "
            f"against {scores[1]:.3g}."
        )

    def _is_ahead(self, start: list[float], plain: list[float], cured: list[float]) -> bool:
        floor = self.evaluator.floor
        if (lead := Comparison.of(plain, cured, floor)) is None:
            return all(map(math.isfinite, cured))
        own = Comparison.of(start, plain, floor)
        least = min(max(own.gain, LEAST_GAIN), STALL_LEAD) if own and self.unlearnt else STALL_LEAD
        return lead.gain - lead.error > least

    def _run(self, cure: Cure, from_first: bool, steps: int = STEPS) -> list[float]:
        runtime, evaluator = self.runtime, self.evaluator
        params = [*runtime.free_params, *cure.extra]
        present, twins = cloned(params), self._twins(cure, from_first)
        try:
            if from_first:
                write(runtime.free_params, runtime.first_weights() or [])
            for step in range(steps):
                with cure.around(False):
                    gradients = evaluator.gradients(params, [self._batches[step % len(self._batches)]])
                runtime.clip([gradient for gradient in gradients if gradient is not None])
                self._step(twins, params, gradients)
            with cure.around(True):
                return evaluator.losses(self._judges, with_decay=False)
        finally:
            write(params, present)

    def _step(self, twins: list[Optimizer], params: list[Tensor], gradients: list[Tensor | None]) -> None:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = None if gradient is None else gradient.to_dense()
        for twin in twins:
            twin.step()
        for param in params:
            param.grad = None
        self.evaluator.spend(self.evaluator.prices.update)

    def _twins(self, cure: Cure, fresh: bool) -> list[Optimizer]:
        optimizers, free, twins = self.runtime.optimizers, set(self.runtime.free_params), []
        copies = can_dry_run(optimizers)
        for member in optimizers.members:
            groups = []
            for group in member.param_groups:
                own = plain_settings(group) if copies else {}
                own |= {
                    "params": [param for param in group["params"] if param in free],
                    "lr": cure.rate * rate_of(group),
                }
                groups += [own | ({} if cure.decays else {"weight_decay": 0.0})] if own["params"] else []
            if groups:
                twins.append(twin := (stock_class(member) if copies else torch.optim.Adam)(groups))
                known = () if fresh or not copies else (param for param in free if param in member.state)
                twin.state.update({param: copy.deepcopy(member.state[param]) for param in known})
        if cure.extra:
            kind = torch.optim.SGD if follows_sizes(optimizers.members[-1]) else torch.optim.Adam
            twins.append(kind(cure.extra, max(map(rate_of, optimizers.members[-1].param_groups))))
        return twins
