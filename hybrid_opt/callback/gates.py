"""Moments for which Lightning has no hook that comes before every other callback's."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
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
        method = getattr(owner, name)
        self._replaced.append((owner, name, vars(owner).get(name)))

        @wraps(method)
        def gated(*args: Any, **kwargs: Any) -> Any:
            with around():
                return method(*args, **kwargs)

        setattr(owner, name, gated)
