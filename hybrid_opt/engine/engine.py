"""The calls that a host makes in one fit. Each is contained, so that no fault of ours ends the fit."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.constant import has_constant
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.engine.containment import Containment
from hybrid_opt.engine.driver import Driver
from hybrid_opt.engine.readings import floor_is_due, norm_is_due
from hybrid_opt.engine.shown import ShownWeights
from hybrid_opt.engine.state import State
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.validator import Validator
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.reporting.verdict import short_summary
from hybrid_opt.runtime.host import Host
from hybrid_opt.runtime.optimizers import Optimizers


class Engine:
    """The `Driver` does the work, for one set of optimizers. After a fault there may be none.

    A `position` is the step at which the host's loggers place the batch.
    """

    def __init__(
        self, state: State, host: Host, validator: Validator, ranks: Ranks, loggers: Sequence[Any], record: Path | None
    ) -> None:
        self.state, self._host, self._validator, self._ranks = state, host, validator, ranks
        self.containment = Containment(ranks, self._give_up)
        self._reporter = Reporter(loggers, record, self.containment.feature)
        self._driver: Driver | None = None
        self._is_sharded = host.is_sharded
        # With several optimizers, the norm is taken before the first one's step.
        self._norm_step: int | None = None

    def start(self, name: str, position: int) -> None:
        self._reporter.position = position
        self.state.journal.optimizer = Optimizers(self._host.optimizers).name
        self._reporter.start(self.state.journal, name)
        self.containment.between_steps(True, self._drive)

    def reload(self, state: State) -> None:
        self._detach()
        self.state = state
        self.containment.between_steps(True, self._drive)

    def start_epoch(self) -> None:
        if self._driver:
            self._driver.runtime.drop_batches()
            self.containment.between_steps(False, self._driver.start_epoch, 0)

    def start_batch(self, batch: Any, index: int, position: int) -> None:
        self._reporter.position = position
        if not (driver := self._driver):
            return
        if driver.is_quiet and driver.runtime.optimizers.members == self._host.optimizers:
            driver.count_batch()
        else:
            exchanges = self._ranks.count > 1 and driver.is_busy
            self.containment.between_steps(exchanges, self._start_batch, driver, batch, index)

    def before_backward(self, loss: Tensor, counts: bool) -> None:
        """`loss` may be scaled. If it `counts`, it is the batch's loss, and `end_batch` gets none."""
        if self._driver and (counts or floor_is_due(self.state.journal.step + 1)) and loss.numel() == 1:
            self.containment.in_step(self._note_loss, loss, counts)

    def after_backward(self) -> None:
        if self._driver:
            self.containment.in_step(self._driver.faults.after_backward)

    def before_step(self, optimizer: Optimizer) -> None:
        if self._driver:
            self.containment.feature("gradient norms", self._note_gradients, self._driver, optimizer)
            if (checks := self._driver.step_checks).is_due:
                self.containment.feature("its checks of the optimizer's step", checks.before_step, optimizer)

    def end_batch(self, loss: Tensor | None, steps: int, is_last: bool) -> None:
        """`loss` is detached, and divided by the host's `accumulation`. `steps` includes any that overflow skipped."""
        if not (driver := self._driver):
            return
        if loss is not None:
            self.state.readings.add_loss(loss, self._host.accumulation or 1)
        if not (driver.is_quiet and self.containment.in_step(driver.after_quiet_batch, steps)):
            exchanges = self._ranks.count > 1 and (driver.is_busy or driver.may_close_window)
            self.containment.between_steps(exchanges, self._end_batch, driver, steps, is_last)

    def end_epoch(self, complete: bool) -> None:
        if self._driver:
            self.containment.between_steps(False, self._driver.end_epoch, complete)

    def validating(self) -> AbstractContextManager[None]:
        """Around the user's own validation, which ends with `end_validation`."""
        return self._around(True, ShownWeights.validating)

    def end_validation(self, metrics: Callable[[], Mapping[str, Any]]) -> None:
        if self._driver:
            self.containment.between_steps(True, self._driver.shown.on_validation)
            self._reporter.validation(self.state.journal.step, metrics)

    def saving(self) -> AbstractContextManager[None]:
        return self._around(self._is_sharded, ShownWeights.saving)

    def ending_epoch(self) -> AbstractContextManager[None]:
        """Around the user's code at an epoch's end, which may replace the weights."""
        return self._around(False, ShownWeights.ending_epoch)

    def prepare_to_stop(self) -> None:
        """So that the last validation and the last checkpoint see the final weights."""
        if (driver := self._driver) and driver.switches.unsettled and not driver.override.has_stepped:
            self.containment.between_steps(True, driver.settle, "the fit is stopping")

    def only_watch(self, cause: str) -> None:
        if self._driver and not self._driver.faults.barred:
            self.containment.between_steps(True, self._driver.faults.bar, cause)

    @property
    def is_guarding(self) -> bool:
        """Whether the end of the fit may change the weights."""
        return self._driver is not None and self._driver.switches.unsettled

    def end(self, steps: int, keeps_weights: bool = False) -> None:
        """`steps` are all that the fit has taken. It `keeps_weights` that the user has put in place."""
        if self._driver:
            self.state.guard.overwritten |= keeps_weights
            self.containment.between_steps(True, self._driver.end)
        self._close(steps)

    def abort(self, steps: int) -> None:
        """Whatever saves the model after an exception gets checked weights. Other ranks may be gone."""
        if self._driver:
            self.containment.feature("its last checked weights", self._driver.shown.leave_checked_weights)
        self._close(steps)

    def tell(self, log: Callable[[int, str], None]) -> None:
        """The summary. A cause is worth telling even to someone who has silenced the host's notes."""
        level = logging.WARNING if self.state.findings.causes else logging.INFO
        self.containment.feature("its summary", lambda: log(level, f"HybridOptimization: {short_summary(self.state)}"))

    @property
    def phase(self) -> str:
        """Who took the latest step, and by how much it was shortened."""
        name = self.state.journal.label(self._driver.real_step.latest if self._driver else OPTIMIZER)
        scale = self.state.steering.scale
        return name[0].upper() + name[1:] + (f"/{1 / scale:.0f}" if 0 < scale < 1 else "")

    def _drive(self) -> None:
        self._driver = Driver(self.state, self._host, self._validator, self._reporter, self.containment)
        self._driver.start()
        self.containment.signals.intercept()

    def _start_batch(self, driver: Driver, batch: Any, index: int) -> None:
        if driver.runtime.optimizers.members != self._host.optimizers:
            driver = self._follow_optimizers(driver)
        # A fit may be resumed in the middle of an epoch.
        if not driver.has_plan:
            driver.start_epoch(index)
        driver.before_batch(batch, index)

    def _follow_optimizers(self, old: Driver) -> Driver:
        """What was learnt of the old ones is void. The first weights still count if the parameters are the same."""
        old.settle("the optimizer was replaced")
        old.remove_hooks()
        params = Optimizers(self._host.optimizers).params, old.runtime.optimizers.params
        self.state.forget_optimizer(keeps_first_weights=list(map(id, params[0])) == list(map(id, params[1])))
        self._drive()
        assert self._driver is not None
        return self._driver

    def _note_loss(self, loss: Tensor, counts: bool) -> None:
        readings, journal = self.state.readings, self.state.journal
        if counts:
            readings.add_loss(loss.detach(), 1 / self._loss_scale())
        if floor_is_due(journal.step + 1) and journal.monitors:
            readings.saw_constant |= has_constant(loss)

    def _note_gradients(self, driver: Driver, optimizer: Optimizer) -> None:
        step, optimizers = self.state.journal.step, driver.runtime.optimizers
        # The policy's samples must not depend on who is logging, and only one rank logs.
        for_policy = norm_is_due(step) or driver.override.pending is not None
        due = for_policy or (not self._is_sharded and self._reporter.is_due(step, self._host.log_interval))
        if due and (self._norm_step != step or driver.faults.barred):
            self._norm_step = step if len(optimizers.members) > 1 else None
            # A fused optimizer unscales inside its step.
            scale = self._loss_scale() if getattr(optimizer, "_step_supports_amp_scaling", False) else 1.0
            shards = self._ranks if self._is_sharded else Ranks()
            with shards.together():
                self.state.readings.note_gradients(
                    optimizers.params, scale, for_policy, shards, self._host.has_plain_shards
                )

    def _loss_scale(self) -> Tensor | float:
        """As a tensor, since reading it would keep an accelerator waiting."""
        scaler = self._host.scaler
        return scaler.scale(torch.ones((), device=self._host.device)) if scaler else 1.0

    def _end_batch(self, driver: Driver, steps: int, is_last: bool) -> None:
        driver.after_batch(steps)
        if is_last and driver.switches.unsettled:
            driver.conclude("the fit is ending")
        self._reporter.events(self.state.journal)

    @contextmanager
    def _around(self, exchanges: bool, moment: Callable[[ShownWeights], AbstractContextManager[Any]]) -> Iterator[None]:
        """The way in and the way out are contained, and what the host does between them is not."""
        stack = ExitStack()
        if driver := self._driver:
            self.containment.between_steps(exchanges, lambda: stack.enter_context(moment(driver.shown)))
        try:
            yield
        finally:
            self.containment.in_step(stack.close)

    def _give_up(self, cause: str) -> None:
        reason = f"Training goes on with your optimizer alone, after {cause}."
        self.state.journal.note("fallback", reason)
        if driver := self._driver:
            self.containment.feature("its last checked weights", driver.shown.give_up)
        self.state.forget_optimizer(keeps_first_weights=False)
        self.state.forget_weights()
        self._detach()
        self.containment.warn(reason)

    def _detach(self) -> None:
        driver, self._driver = self._driver, None
        if driver:
            driver.remove_hooks()
            driver.runtime.drop_batches()

    def _close(self, steps: int) -> None:
        self._detach()
        self.containment.signals.withdraw()
        journal = self.state.journal
        if self.containment.has_given_up:
            journal.count_steps(max(steps - journal.step, 0), OPTIMIZER, newton_type=False)
        self._reporter.finish(self.state)
