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

# A loop that clears in one step of every few leaves one of two gaps in a row uncleared.
_WATCHED_GAPS = 2
# With no step taken yet: the falls of a gradient scaler's scale at which a watch starts and ends, or else the steps.
_SUSPECT_FALL, _HOPELESS_FALL, _SKIPPED_STEPS = 2**8, 2**12, 12


@dataclass
class StepChecks:
    findings: Findings
    controller: Controller

    def __post_init__(self) -> None:
        own = self.controller
        self._runtime, self._journal, self._monitor = own.runtime, own.journal, own.stalls.monitor
        self._looks = own.journal.monitors and not own.runtime.host.is_sharded
        # How many more of each optimizer's steps start a watch.
        self._to_watch = dict.fromkeys(self._runtime.optimizers.members if self._looks else (), _WATCHED_GAPS)
        self._awaits_step, self._top_scale, self._start = self._looks, 1.0, own.journal.step
        self._clearings: dict[Optimizer, Clearing] = {}
        # Batches are searched for a NaN gradient before this step. The long search is made once.
        self._search_until, self._has_searched = 0, False

    @property
    def is_due(self) -> bool:
        """At an optimizer's first steps, and then as the run doubles."""
        return self._looks and bool(self._to_watch or self._clearings or self._journal.step.bit_count() == 1)

    def before_batch(self) -> None:
        """Steps whose gradient is not finite may be skipped, as by a gradient scaler. So the first may never come."""
        if not self._awaits_step:
            return
        runtime, step = self._runtime, self._journal.step
        scale = scaler.get_scale() if (scaler := runtime.host.scaler) else 1.0
        self._top_scale = max(self._top_scale, scale)
        if scale * _HOPELESS_FALL <= self._top_scale or step >= self._start + _SKIPPED_STEPS:
            self._awaits_step, self._search_until = False, max(self._search_until, step + 1)
            while self._clearings:
                self._note(self._clearings.popitem()[1].verdict(runtime.model))
        elif scale * _SUSPECT_FALL <= self._top_scale and not self._clearings:
            self._clearings = {member: Clearing(member) for member in runtime.optimizers.members}

    def before_step(self, optimizer: Optimizer) -> None:
        runtime, step = self._runtime, self._journal.step
        if self._awaits_step:
            self._awaits_step = False
            self.remove()
        if clearing := self._clearings.pop(optimizer, None):
            self._note(clearing.verdict(runtime.model))
        if left := self._to_watch.pop(optimizer, 0):
            self._clearings[optimizer] = Clearing(optimizer)
            if left > 1:
                self._to_watch[optimizer] = left - 1
            if left == _WATCHED_GAPS:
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
