"""Moments for which a Trainer has no hook that comes before every other callback's."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

Around = Callable[[], AbstractContextManager[Any]]


class Gates:
    """Each gate is an object, the name of a method of it, and what is to be around each call."""

    def __init__(self, *gates: tuple[Any, str, Around]) -> None:
        self._replaced = [(owner, name, vars(owner).get(name)) for owner, name, _ in gates]
        for owner, name, around in gates:
            setattr(owner, name, _Gate(method_of(owner, name), around))

    def remove(self) -> None:
        for owner, name, own in self._replaced:
            vars(owner).pop(name, None)
            if own:
                setattr(owner, name, own)


def method_of(owner: Any, name: str) -> Callable[..., Any]:
    return vars(owner).get(name) or partial(_call_on_class, owner, name)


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
