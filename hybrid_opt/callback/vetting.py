"""Keeps a remedy's steps only if the validation metric is no worse for them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.metric import Metric, choose_metric
from hybrid_opt.callback.snapshot import Snapshot
from hybrid_opt.callback.validation import Validation
from hybrid_opt.callback.work import Work
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy import constants
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.holdout import Watch
from hybrid_opt.policy.progress import gain


class ValidationError(Exception):
    """An extra validation could not be run."""


class Vetting:
    """`on_overfitting` hears of a rollback."""

    def __init__(
        self,
        validation: Validation,
        controller: Controller,
        guard: Guard,
        work: Work,
        ranks: Ranks,
        on_overfitting: Callable[[], None],
    ) -> None:
        wanted, trainer = validation.guard, validation.trainer
        self._wanted, self._validation, self._trainer = wanted, validation, trainer
        self._controller, self._holdout, self._guard = controller, controller.holdout, guard
        self._work, self._ranks, self._on_overfitting = work, ranks, on_overfitting
        self.active = wanted is not None and controller.mode == "auto" and trainer.enable_validation
        self._metric: Metric | None = None
        self._with_callbacks = self.is_running = False
        # The step at which the Trainer last validated the live weights.
        self._validated_at: int | None = None
        if wanted not in (None, "auto") and controller.mode == "auto" and not self.active:
            raise ValueError(
                f"HybridOptimization(guard={wanted!r}) needs a fit that validates. Add a validation_step and "
                'validation data, or pass guard="auto".'
            )
        if not self.active:
            self.drop()

    def review(self) -> None:
        """Call this while a remedy acts, and once it has ended."""
        controller = self._controller
        if not self._holdout.watch:
            self._begin()
        elif not controller.acting or self._holdout.is_due(controller.work):
            self.check(last=not controller.acting)

    def check(self, last: bool) -> None:
        controller, holdout, watch = self._controller, self._holdout, self._holdout.watch
        if not watch or (watch.checked == controller.step and not last):
            return
        if watch.loss == math.inf and controller.phase and controller.phase.loss_before is not None:
            watch.loss = controller.phase.loss_before
        fitted = gain(watch.loss, controller.latest_loss, controller.monitor.floor) if watch.loss < math.inf else 0.0
        standing = holdout.judge(
            self._measure(), controller.step, controller.work, fitted, self._patience() * (not last)
        )
        if standing == "better":
            self._guard.state.validated, watch.loss = self._guard.take(), controller.latest_loss
        if standing == "overfitting":
            self._roll_back(watch)
        elif last:
            self.end_watch()

    def end_watch(self) -> None:
        state = self._guard.state
        if self._holdout.watch and state.validated and self._holdout.reserves():
            state.reserve = replace(state.validated, optimizer=[])
        self._holdout.watch = state.first = state.validated = None

    def finish(self) -> None:
        """The fit must not end worse than a remedy has been: it may have set Adam on a path that overfits."""
        holdout, reserve = self._holdout, self._guard.state.reserve
        if reserve and holdout.reserve is not None and holdout.falls_short(value := self._measure()):
            reason, details = self._describe(holdout.reserve, value)
            self._controller.on_overfitted_end(reason, **details)
            self._guard.restore(reserve)

    def drop(self) -> None:
        state = self._guard.state
        self._holdout.watch = self._holdout.reserve = state.first = state.validated = state.reserve = None

    @property
    def has_passed(self) -> bool:
        """Whether the present weights are known to be no worse."""
        watch = self._holdout.watch
        return watch is not None and watch.passed == self._controller.step

    def for_validation(self) -> Snapshot | None:
        """Good weights to show in place of the live ones, if those are worse."""
        if self._controller.acting:
            self.check(last=False)
        shown = self._controller.acting and not self.has_passed and self._guard.state.validated
        self._validated_at = None if shown else self._controller.step
        return shown or None

    def for_checkpoint(self) -> Snapshot | None:
        """Good weights to save in place of the live ones, if those have not been checked."""
        controller, state = self._controller, self._guard.state
        if not controller.acting or self._validated_at == controller.step:
            return None
        if self._holdout.watch:
            return None if self.has_passed else state.validated
        return state.snapshot if controller.stint or (controller.phase and controller.phase.unconfirmed_moves) else None

    def remember(self) -> None:
        """Call this at the end of one of the Trainer's validations."""
        if not self.active:
            return
        assert self._wanted is not None
        logged = self._validation.real_metrics()
        metric = self._metric or choose_metric(self._wanted, self._trainer, logged)
        if metric and metric.name in logged and not self._controller.acting:
            self._holdout.remember(self._ranks.mean_of(metric.sign * float(logged[metric.name]))[0])

    def note_if_unchecked(self) -> None:
        controller = self._controller
        gained = sum(account.gain for account in controller.ledger.accounts.values())
        said = any(event.kind == "unchecked" for event in controller.events)
        if gained > constants.CLEAR_GAIN and self._wanted and not (self._metric or said):
            advice = "Log a validation loss, and steps that overfit will be undone."
            controller.note("unchecked", f"This fall in the training loss was not checked on other data. {advice}")

    def _begin(self) -> None:
        controller = self._controller
        if not self.active or math.isnan(value := self._measure()):
            return
        step, work, loss = controller.step, controller.work, controller.latest_loss
        stoppers = [(float(one.best_score), one.wait_count) for one in self._trainer.early_stopping_callbacks]
        watch = self._holdout.watch = Watch(value, value, value, loss, step, step, work, work, start=step)
        watch.earlier, watch.stoppers = controller.suspended, stoppers
        self._guard.state.first = self._guard.state.validated = self._guard.take()

    def _patience(self) -> float:
        """EarlyStopping must not end the fit for a remedy's sake."""
        controller, stoppers = self._controller, self._trainer.early_stopping_callbacks
        if any(2 * stopper.wait_count >= stopper.patience for stopper in stoppers):
            return 0.0
        planned = controller.budget.planned
        steps = controller.step if planned == math.inf else constants.EXCURSION_SHARE * planned
        return max(steps, constants.SHORTEST_EXCURSION)

    def _measure(self) -> float:
        """NaN if validation logs nothing that could be protected."""
        assert self._wanted is not None
        logged = self._run()
        if self._metric is None:
            watched = {getattr(one, "monitor", None) for one in self._trainer.callbacks} | {self._wanted}
            if not logged or (watched - {None, "auto"} and not watched & logged.keys()):
                self._with_callbacks, alone = True, logged
                self._with_callbacks = (logged := self._run()).keys() != alone.keys()
            self._metric = choose_metric(self._wanted, self._trainer, logged)
        if self._metric is None:
            self.active = False
            self.drop()
            return math.nan
        (value,) = self._ranks.mean_of(self._metric.sign * logged.get(self._metric.name, math.nan))
        return math.inf if math.isnan(value) else value

    def _run(self) -> dict[str, float]:
        self.is_running = True
        try:
            with self._ranks.together():
                logged = self._validation.run(self._with_callbacks)
        except Exception as error:
            raise ValidationError(repr(error)) from error
        finally:
            self.is_running = False
        self._holdout.cost = self._work.of_validation(self._validation.sizes)
        return logged

    def _roll_back(self, watch: Watch) -> None:
        state, starts_over = self._guard.state, self._holdout.starts_over
        good = state.first if starts_over else state.validated
        assert good is not None
        reason, details = self._describe(watch.best, watch.latest)
        self._controller.on_overfitting(reason, watch.earlier, starts_over, **details)
        self._guard.restore(good)
        if starts_over:
            self._holdout.sent_back_to = watch.first
            # Validations of steps that were undone must not end the fit.
            for stopper, (score, count) in zip(self._trainer.early_stopping_callbacks, watch.stoppers, strict=False):
                stopper.best_score, stopper.wait_count = torch.tensor(score), count
        self.end_watch()
        self._on_overfitting()

    def _describe(self, best: float, latest: float) -> tuple[str, dict[str, Any]]:
        assert self._metric is not None
        name, before, after = self._metric.name, self._metric.sign * best, self._metric.sign * latest
        reason = f"The latest steps took {name} from {before:.4g} to {after:.4g}, which is overfitting."
        return reason, {"metric": name, "metric_before": before, "metric_after": after}
