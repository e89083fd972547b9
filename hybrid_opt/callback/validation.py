"""An extra pass of the Trainer's own validation loop, which no logger, checkpoint or progress bar hears of."""

import copy
import importlib
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from hybrid_opt.callback.metric import Metric, choose_metric, watchers
from hybrid_opt.callback.replay import shadowed
from hybrid_opt.policy.validation_guard import ValidationState
from hybrid_opt.runtime.batches import sample_count
from hybrid_opt.runtime.isolation import isolated
from hybrid_opt.runtime.runtime import Runtime


class ValidationError(Exception):
    """An extra validation could not be run."""


class Validation:
    """`guard` is the argument of `own`, the callback."""

    def __init__(self, trainer: Any, own: Any, guard: str | None) -> None:
        self.trainer, self._own, self._guard = trainer, own, guard
        self.active = self.is_running = False
        # The step at which the Trainer last validated the live weights.
        self.validated_step: int | None = None
        self._loop: Any = None
        # The metric in the Trainer's own validation, before any extra one has run.
        self._seen: Metric | None = None
        # `lightning.pytorch` or `pytorch_lightning`, whichever this Trainer is from.
        self._package = type(trainer.fit_loop).__module__.partition(".loops")[0]
        # The samples in each batch of the latest pass.
        self._sizes: list[int] = []

    def begin(self, runtime: Runtime, state: ValidationState, wanted: bool) -> None:
        self._runtime, self._state = runtime, state
        self.active = wanted and self._guard is not None and self.trainer.enable_validation
        if state.metric and self._guard not in ("auto", state.metric[0]):
            state.metric = None
        if wanted and self._guard not in (None, "auto") and not self.active:
            raise ValueError(
                f"HybridOptimization(guard={self._guard!r}) needs a fit that validates. Add a validation_step and "
                'validation data, or pass guard="auto".'
            )

    @property
    def metric(self) -> Metric | None:
        return Metric(*self._state.metric) if self._state.metric else None

    def measure(self) -> float:
        """Signed, so that lower is better. NaN unless every rank logs something that could be protected."""
        assert self._guard is not None
        logged, state, ranks = self._counted(), self._state, self._runtime.ranks
        if state.metric is None:
            watched = {getattr(one, "monitor", None) for one in self.trainer.callbacks} | {self._guard}
            if not ranks.all(bool(logged) and bool(not watched - {None, "auto"} or watched & logged.keys())):
                state.with_callbacks, alone = True, logged
                state.with_callbacks = not ranks.all((logged := self._counted()).keys() == alone.keys())
            metric = choose_metric(self._guard, self.trainer, logged)
            state.metric = (metric.name, metric.sign) if ranks.all(metric is not None) and metric else None
        if self.metric is None:
            self.active = False
            return math.nan
        (value,) = ranks.mean_of(self.metric.sign * logged.get(self.metric.name, math.nan))
        return math.inf if math.isnan(value) else value

    def real_value(self) -> float:
        """Of the Trainer's own validation, as it ends. Its `callback_metrics` holds those of training too."""
        assert self._guard is not None
        logged = self.trainer._results.metrics(on_step=False)["callback"]
        metric = self._seen = self.metric or choose_metric(self._guard, self.trainer, logged)
        own = metric.sign * float(logged[metric.name]) if metric and metric.name in logged else math.nan
        return self._runtime.ranks.mean_of(own)[0]

    def describe(self, before: float, after: float) -> dict[str, Any]:
        # A resumed fit may have seen none yet.
        if not (self.metric or self._seen):
            self.measure()
        metric = self.metric or self._seen
        assert metric is not None
        return {"metric": metric.name, "metric_before": metric.sign * before, "metric_after": metric.sign * after}

    @property
    def impatient(self) -> bool:
        return any(2 * one.wait_count >= one.patience for one in self.trainer.early_stopping_callbacks)

    def stoppers(self) -> list[tuple[float, int]]:
        return [(float(one.best_score), one.wait_count) for one in self.trainer.early_stopping_callbacks]

    def restore_stoppers(self, saved: list[tuple[float, int]]) -> None:
        for stopper, (score, count) in zip(self.trainer.early_stopping_callbacks, saved, strict=False):
            stopper.best_score, stopper.wait_count = torch.tensor(score), count

    def _counted(self) -> dict[str, float]:
        self.is_running = True
        try:
            with self._runtime.ranks.together():
                logged = self._run(self._state.with_callbacks)
        except Exception as error:
            raise ValidationError(repr(error)) from error
        finally:
            self.is_running = False
        self._runtime.spend(self._runtime.state.prices.validation(self._sizes))
        return logged

    def _run(self, with_callbacks: bool) -> dict[str, float]:
        """What it logs. The user's own callbacks take part only if that is asked for."""
        trainer, module = self.trainer, self.trainer.lightning_module
        connector, loop = type(trainer._logger_connector)(trainer), self._fresh_loop()
        quiet = importlib.import_module(f"{self._package}.loggers.logger").DummyLogger()
        self._sizes = []
        with ExitStack() as stack:
            # Lightning's advice on the loader is for the real validation to give.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(_swapped(trainer.fit_loop.epoch_loop, val_loop=loop))
            stack.enter_context(_swapped(trainer.state, stage=trainer.state.stage))
            callbacks = [self._counter(), *(self._users_callbacks() if with_callbacks else [])]
            stack.enter_context(_swapped(trainer, callbacks=callbacks, _loggers=[quiet], _logger_connector=connector))
            stack.enter_context(
                _swapped(trainer, should_stop=False, _last_val_time=vars(trainer).get("_last_val_time"))
            )
            stack.enter_context(shadowed(module))
            trained = [param for param in module.parameters() if param.requires_grad]
            reset = stack.enter_context(isolated(module, module.device, trained))
            trainer.validating = True
            with reset(0):
                loop.setup_data()
                if not loop.skip and any(isinstance(loader, Iterator) for loader in loop._combined_loader.flattened):
                    raise TypeError("the validation data is an iterator, which one pass would use up")
                loop.run()
            return scalars(connector.callback_metrics)

    def _fresh_loop(self) -> Any:
        real = self.trainer.fit_loop.epoch_loop.val_loop
        # The Trainer asks for its loaders only when it first validates.
        has_loaders = real._combined_loader is not None
        loop = self._loop = copy.copy(real if has_loaders or self._loop is None else self._loop)
        vars(loop).pop("run", None)
        loop.batch_progress, loop._results = type(real.batch_progress)(), type(real._results)(training=False)
        loop._seen_batches_per_dataloader, loop._module_mode = map(
            copy.deepcopy, (loop._seen_batches_per_dataloader, loop._module_mode)
        )
        loop.restarting, loop._data_fetcher = False, None
        return loop

    def _users_callbacks(self) -> list[Any]:
        trainer = self.trainer
        left_out = [self._own, trainer.progress_bar_callback, *watchers(trainer)]
        theirs = [one for one in trainer.callbacks if not type(one).__module__.startswith(self._package)]
        return [one for one in theirs if all(one is not other for other in left_out)]

    def _counter(self) -> Any:
        counter = importlib.import_module(self._package).Callback()
        counter.on_validation_batch_start = lambda *args, **kwargs: self._sizes.append(sample_count(args[2]))
        return counter


def scalars(metrics: dict[str, Any]) -> dict[str, float]:
    return {
        name: float(value) for name, value in metrics.items() if not isinstance(value, Tensor) or value.numel() == 1
    }


@contextmanager
def _swapped(owner: Any, **values: Any) -> Iterator[None]:
    before = {name: getattr(owner, name, None) for name in values}
    vars(owner).update(values)
    try:
        yield
    finally:
        vars(owner).update(before)
