"""Loggers and callbacks that can be read as usual, but hear of nothing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from os import PathLike
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers.logger import DummyExperiment

from hybrid_opt.runtime.isolation import with_attributes

_VALIDATION_HOOKS = [name for name in vars(Callback) if name.startswith("on_validation")]
_WRITING = ("save", "finalize", "watch", "after_save_checkpoint")


def ignore(*args: Any, **kwargs: Any) -> None:
    pass


@contextmanager
def muted_callbacks(callbacks: Iterable[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for callback in callbacks:
            stack.enter_context(with_attributes(callback, **dict.fromkeys(_VALIDATION_HOOKS, ignore)))
        yield


class _Experiment(DummyExperiment):
    """Its names and folders are the real one's."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger

    def __getattr__(self, name: str) -> Any:
        value = getattr(getattr(self._logger, "experiment", None), name, None)
        return value if isinstance(value, str | int | PathLike) else ignore if callable(value) else DummyExperiment()


def muted_logger(logger: Any) -> Any:
    """Of a subclass, with the same name, version and folders."""
    made: Any = object.__new__(_muted_class(type(logger)))
    vars(made).update(vars(logger), _muted_experiment=_Experiment(logger))
    return made


def _without_output(kind: Any) -> type:
    writers = [name for name in dir(kind) if name.startswith("log_") or name in _WRITING]
    methods = dict.fromkeys((name for name in writers if callable(getattr(kind, name))), ignore)
    own = {"experiment": property(lambda self: self._muted_experiment), "__del__": ignore}
    return type(kind)(kind.__name__, (kind,), methods | own)


_muted_class: Callable[[Any], type] = cache(_without_output)
