"""An extra pass of the Trainer's own validation loop, which no logger, checkpoint or progress bar hears of."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import torch

from hybrid_opt.curvature import shards
from hybrid_opt.errors import PeerStoppedError, UsageError
from hybrid_opt.hosts.lightning.metric import UnknownDirectionError, choose_metric, plateau_schedulers, watchers
from hybrid_opt.hosts.lightning.muting import muted_callbacks, muted_logger
from hybrid_opt.hosts.lightning.step import shadowed
from hybrid_opt.policy.validation_state import ValidationState
from hybrid_opt.policy.validator import Metric, Stoppers, ValidationError, Validator
from hybrid_opt.runtime.batches import sample_count
from hybrid_opt.runtime.isolation import isolated, with_attributes
from hybrid_opt.runtime.runtime import Runtime

# What a validation has logged: each number, and whether torchmetrics says that it should rise.
Logged = dict[str, tuple[float, bool | None]]


class Validation(Validator):
    """`guard` is the argument of `own`, the callback. `ask` puts a question to the user."""

    def __init__(self, trainer: Any, own: Any, guard: str | None, ask: Callable[[str], None]) -> None:
        self.trainer, self._own, self._guard, self._ask = trainer, own, guard, ask
        self.is_declined = guard is None
        self._loop: Any = None
        # What the Trainer's own validation has logged.
        self._real_names: set[str] | None = None
        # Of the latest extra pass: the samples in each batch, and what it logged.
        self._sizes: list[int] = []
        self._logged: Logged = {}

    def begin(self, runtime: Runtime, state: ValidationState, wanted: bool) -> None:
        self._runtime, self._state = runtime, state
        self.active = wanted and self._guard is not None and self.trainer.enable_validation
        if state.metric and self._guard not in ("auto", state.metric[0]):
            state.metric = None
        if wanted and self._guard not in (None, "auto") and not self.active:
            raise UsageError(
                f"HybridOptimization(guard={self._guard!r}) needs a fit that validates. Add a validation_step and "
                'validation data, or pass guard="auto".'
            )

    @property
    def metric(self) -> Metric | None:
        return Metric(*self._state.metric) if self._state.metric else None

    def measure(self) -> float:
        """Signed, so that lower is better. NaN unless every rank logs something that could be protected."""
        logged, state, ranks = self._counted(), self._state, self._runtime.ranks
        if state.metric is None:
            if not ranks.all(not self._lacks_some(logged)):
                state.with_callbacks, alone = True, logged
                state.with_callbacks = not ranks.all((logged := self._counted()).keys() == alone.keys())
            try:
                directions = {name: rises for name, (_, rises) in logged.items()}
                metric = choose_metric(self._guard or "auto", self.trainer, directions, self._ask)
            except UnknownDirectionError as error:
                raise ValidationError(str(error)) from error
            state.metric = (metric.name, metric.sign) if ranks.all(metric is not None) and metric else None
        if (metric := self.metric) is None:
            self.active = False
            return math.nan
        (value,) = ranks.mean_of(metric.sign * logged.get(metric.name, [math.nan])[0])
        return math.inf if math.isnan(value) else value

    def _lacks_some(self, logged: Logged) -> bool:
        """Whether the metric may be one that a callback logs, and not the module."""
        trainer = self.trainer
        wanted = {getattr(one, "monitor", None) for one in trainer.callbacks} | {self._guard}
        wanted -= {None, "auto", "step", "epoch", *(one.meta.name for one in trainer.fit_loop._results.values())}
        if self._real_names is not None and self._real_names <= logged.keys():
            return False
        return not logged or bool(wanted and not wanted & logged.keys())

    def real_value(self) -> float:
        """Of the Trainer's own validation, as it ends. NaN until an extra one has chosen the metric."""
        logged = _read(self.trainer._results)
        self._real_names = set(logged)
        for name, scheduler in plateau_schedulers(self.trainer) if self.holds_still else ():
            # Weights that are held still say nothing of the rate, so this validation is not to count.
            scheduler.num_bad_epochs = max(scheduler.num_bad_epochs - (name in logged or name is None), -1)
        metric = self.metric
        own = metric.sign * logged[metric.name][0] if metric and metric.name in logged else math.nan
        return self._runtime.ranks.mean_of(own)[0]

    @property
    def impatient(self) -> bool:
        """Once the end has been asked for, there is nothing left to prevent."""
        stoppers = () if self.trainer.should_stop or self.is_overruled else self.trainer.early_stopping_callbacks
        return any(2 * one.wait_count >= one.patience for one in stoppers)

    @property
    def is_overruled(self) -> bool:
        return not self.trainer.fit_loop._can_stop_early

    def stoppers(self) -> Stoppers:
        """Of EarlyStopping and then ReduceLROnPlateau: the best value, and the validations since."""
        found = [(float(one.best_score), one.wait_count) for one in self.trainer.early_stopping_callbacks]
        return found + [(float(one.best), one.num_bad_epochs) for _, one in plateau_schedulers(self.trainer)]

    def restore_stoppers(self, saved: Stoppers) -> None:
        stoppers = self.trainer.early_stopping_callbacks
        for stopper, (score, count) in zip(stoppers, saved, strict=False):
            stopper.best_score, stopper.wait_count = torch.tensor(score), count
        for (_, scheduler), found in zip(plateau_schedulers(self.trainer), saved[len(stoppers) :], strict=False):
            scheduler.best, scheduler.num_bad_epochs = found

    def _counted(self) -> Logged:
        self._sizes, self._logged = [], {}
        try:
            with self._runtime.ranks.together():
                self._run(self._state.with_callbacks)
        except PeerStoppedError:
            raise
        except Exception as error:
            raise ValidationError(repr(error)) from error
        self._runtime.spend(self._runtime.state.prices.validation(self._sizes))
        return self._logged

    def _run(self, with_callbacks: bool) -> None:
        """The Trainer reads as it would in a real one. The user's own callbacks take part only if that is asked for."""
        trainer, module, loop = self.trainer, self.trainer.lightning_module, self._fresh_loop()
        connector = type(trainer._logger_connector)(trainer)
        for name in ("_callback_metrics", "_logged_metrics", "_progress_bar_metrics"):
            getattr(connector, name).update(getattr(trainer._logger_connector, name))
        own = {"_loggers": list(map(muted_logger, trainer.loggers)), "_logger_connector": connector}
        own |= {"should_stop": False, "_last_val_time": vars(trainer).get("_last_val_time")}
        listeners = {
            "on_validation_batch_start": lambda *args, **kwargs: self._sizes.append(sample_count(args[2])),
            "on_validation_end": lambda *args: self._logged.update(_read(loop._results)),
        }
        heard = self._users_callbacks() if with_callbacks else []
        with ExitStack() as stack:
            # Lightning's advice on the loader is for the real validation to give.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(with_attributes(trainer.fit_loop.epoch_loop, val_loop=loop))
            stack.enter_context(with_attributes(trainer.state, stage=trainer.state.stage))
            stack.enter_context(with_attributes(trainer, **own))
            stack.enter_context(muted_callbacks(one for one in trainer.callbacks if not _is_among(one, heard)))
            stack.enter_context(with_attributes(self._own, **listeners))
            stack.enter_context(shards.extra_passes(module, self._runtime.ranks))
            stack.enter_context(shadowed(module))
            trained = [param for param in module.parameters() if param.requires_grad]
            reset = stack.enter_context(isolated(module, module.device, trained))
            trainer.validating = True
            with reset(0):
                loop.setup_data()
                if not loop.skip and any(isinstance(loader, Iterator) for loader in loop._combined_loader.flattened):
                    raise TypeError("the validation data is an iterator, which one pass would use up")
                loop.run()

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
        # `lightning.pytorch` or `pytorch_lightning`, whichever this Trainer is from.
        package = type(trainer.fit_loop).__module__.partition(".loops")[0]
        theirs = [one for one in trainer.callbacks if not type(one).__module__.startswith(package)]
        return [
            one for one in theirs if not _is_among(one, [self._own, trainer.progress_bar_callback, *watchers(trainer)])
        ]


def _is_among(one: Any, others: list[Any]) -> bool:
    return any(one is other for other in others)


def _read(results: Any) -> Logged:
    """A metric with a value for each class is left out."""
    rises: dict[str, bool | None] = {}
    for entry in results.values():
        direction = getattr(entry.value, "higher_is_better", None)
        rises |= dict.fromkeys(results._forked_name(entry, on_step=False), direction)
    values = results.metrics(on_step=False)["callback"]
    return {name: (float(value), rises.get(name)) for name, value in values.items() if value.numel() == 1}
