"""Mistakes that only the real steps show: in the loop's order, in the optimizer's arithmetic, and in the gradient."""

import math
from dataclasses import dataclass
from functools import partial

from torch.optim import Optimizer

from hybrid_opt.causes.arithmetic import eps_underflow, lost_step
from hybrid_opt.causes.cause import NAN_GRADIENT, Cause
from hybrid_opt.causes.clearing import Clearing
from hybrid_opt.causes.diagnosis import home_of
from hybrid_opt.causes.findings import FIRST_DIAGNOSIS, Findings
from hybrid_opt.causes.nan_gradient import has_nan_gradient, nan_gradient
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.monitor import WINDOW
from hybrid_opt.runtime.batches import Kept
from hybrid_opt.runtime.weights import all_finite, cloned, write


@dataclass
class StepChecks:
    findings: Findings
    controller: Controller

    def __post_init__(self) -> None:
        own = self.controller
        self._runtime, self._journal, self._monitor = own.runtime, own.journal, own.stalls.monitor
        self._looks = own.journal.monitors and not own.runtime.host.is_sharded
        self._unmet = set(self._runtime.optimizers.members if self._looks else ())
        self._clearings: dict[Optimizer, Clearing] = {}
        # Batches are searched for a NaN gradient before this step. The long search is made once.
        self._search_until, self._has_searched = 0, False

    @property
    def is_due(self) -> bool:
        """At an optimizer's first two steps, and then as the run doubles."""
        return self._looks and bool(self._unmet or self._clearings or self._journal.step.bit_count() == 1)

    def before_step(self, optimizer: Optimizer) -> None:
        runtime, step = self._runtime, self._journal.step
        if clearing := self._clearings.pop(optimizer, None):
            self._note(clearing.verdict(runtime.model))
        if optimizer in self._unmet:
            self._unmet.remove(optimizer)
            self._clearings[optimizer] = Clearing(optimizer)
            self._note(eps_underflow(optimizer))
        elif step > WINDOW and step.bit_count() == 1 and self._is_at_full_rate:
            self._note(lost_step(optimizer, home_of(runtime.model, runtime.optimizers.params)))

    @property
    def _is_at_full_rate(self) -> bool:
        """A schedule starts and ends with small steps on purpose."""
        is_level = not self._monitor.warming_up and self.findings.rate > self._monitor.peak_learning_rate / 2
        return is_level and self.controller.steering.is_users_own

    def remove(self) -> None:
        while self._clearings:
            self._clearings.popitem()[1].remove()

    def on_gradient(self, norm: float, loss: float) -> None:
        """A NaN's batch is gone, but one like it will come again. With the `loss` NaN too, there is time to wait."""
        step = self._journal.step
        if math.isfinite(norm) or not self._looks:
            return
        is_lost = not (math.isfinite(loss) or self._has_searched)
        self._search_until = max(self._search_until, 2 * step + FIRST_DIAGNOSIS if is_lost else step + 1)
        self._has_searched |= is_lost

    @property
    def is_searching(self) -> bool:
        return self._journal.step < self._search_until

    def search(self, kept: Kept) -> None:
        """At the first weights, if the present ones are spoilt."""
        runtime, first = self._runtime, self._runtime.state.first
        is_known = not runtime.ranks.all(all(cause.name != NAN_GRADIENT for cause in self.findings.causes))
        params = [param for param in runtime.optimizers.params if param.requires_grad]
        spoilt = not runtime.ranks.all(all_finite(params))
        if is_known or runtime.may_consume or (spoilt and not first):
            self._search_until = 0
            return
        moved = runtime.optimizers.at(first.positions) if first and spoilt else []
        present = cloned(moved)
        try:
            write(moved, first.weights.params if first and spoilt else [])
            with runtime.replay.session([], first_order=True) as evaluate:
                if not runtime.ranks.all(not has_nan_gradient(evaluate(kept), params)):
                    self._search_until = 0
                    self._note(nan_gradient(partial(evaluate, kept), runtime.model, params))
        finally:
            write(moved, present)

    def _note(self, cause: Cause | None) -> None:
        self.findings.on_causes([cause] if cause else [], self._journal.step, math.inf, troubled=False)
