"""An extra pass of the Trainer's own validation loop, which no logger, checkpoint or progress bar hears of."""

import copy
import importlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from hybrid_opt.callback.batches import sample_count
from hybrid_opt.callback.isolation import isolated
from hybrid_opt.callback.metric import watchers
from hybrid_opt.callback.replay import shadowed


class Validation:
    """`guard` is the argument of `own`, the callback. `sizes` holds the samples in each batch of the latest pass."""

    def __init__(self, trainer: Any, own: Any, guard: str | None) -> None:
        self.trainer, self._own, self.guard = trainer, own, guard
        self._loop: Any = None
        # `lightning.pytorch` or `pytorch_lightning`, whichever this Trainer is from.
        self._package = type(trainer.fit_loop).__module__.partition(".loops")[0]
        self.sizes: list[int] = []

    def run(self, with_callbacks: bool) -> dict[str, float]:
        """What it logs. The user's own callbacks take part only if that is asked for."""
        trainer, module = self.trainer, self.trainer.lightning_module
        connector, loop = type(trainer._logger_connector)(trainer), self._fresh_loop()
        quiet = importlib.import_module(f"{self._package}.loggers.logger").DummyLogger()
        self.sizes = []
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

    def real_metrics(self) -> dict[str, Tensor]:
        """Of the Trainer's own validation, as it ends. Its `callback_metrics` holds those of training too."""
        return self.trainer._results.metrics(on_step=False)["callback"]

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
        counter.on_validation_batch_start = lambda *args, **kwargs: self.sizes.append(sample_count(args[2]))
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
