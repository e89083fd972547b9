"""Moments for which Lightning has no hook that comes before every other callback's."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

Around = Callable[[], AbstractContextManager[Any]]


class Gates:
    """`on_save_checkpoint` would come too late, and not at all with `save_weights_only`."""

    def __init__(self, trainer: Any, validating: Around, saving: Around, ending_epoch: Around) -> None:
        self._replaced: list[tuple[Any, str, Any]] = []
        self._wrap(trainer.fit_loop.epoch_loop.val_loop, "run", validating)
        self._wrap(trainer, "save_checkpoint", saving)
        self._wrap(trainer.fit_loop, "on_advance_end", ending_epoch)

    def remove(self) -> None:
        for owner, name, own in self._replaced:
            vars(owner).pop(name, None)
            if own:
                setattr(owner, name, own)

    def _wrap(self, owner: Any, name: str, around: Around) -> None:
        self._replaced.append((owner, name, own := vars(owner).get(name)))
        setattr(owner, name, _Gate(own or partial(_call_on_class, owner, name), around))


def _call_on_class(owner: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """A bound method is pickled by its function's name, which Lightning's decorators change."""
    return getattr(type(owner), name)(owner, *args, **kwargs)


@dataclass
class _Gate:
    method: Callable[..., Any]
    around: Around

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with self.around():
            return self.method(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the Trainer has the plain method."""
        return partial, (self.method,)
