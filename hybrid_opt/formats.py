"""What everything that is stored shares: a version check, and typed state as data that `weights_only=True` loads."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import torch

T = TypeVar("T")
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def check_format(found: object, newest: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{what} has no format version, so hybrid_opt did not write it.")
    if found > newest:
        raise ValueError(
            f"{what} has format {found}, but this release of hybrid_opt reads formats up to {newest}. "
            "Upgrade hybrid_opt to open it."
        )


def is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, [*value, *value.values()] if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def to_plain(value: Any) -> Any:
    """Dataclasses become dicts. Containers are copied, and tensors are not."""
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if isinstance(value, list | tuple) else value


def from_plain(kind: type[T], stored: dict[str, Any]) -> T:
    """The inverse of `to_plain`, led by the annotations. A field that was not stored keeps its default."""
    return kind(**{name: _typed(_hints(kind)[name], value) for name, value in stored.items()})


def _typed(kind: Any, value: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if value is None:
        return None
    if origin is UnionType:
        return _typed(arguments[0], value)
    if origin is list:
        return [_typed(arguments[0], item) for item in value]
    if origin is dict:
        return {key: _typed(arguments[1], item) for key, item in value.items()}
    return from_plain(kind, value) if isinstance(kind, type) and is_dataclass(kind) else to_plain(value)


class Schema:
    """Dataclasses as plain data, under keys that do not follow their fields' names.

    `keys` gives each class's keys, apart by spaces, with `key:field` where the two differ. A field that is not listed
    is not stored. `untyped` gives the class of a field that is annotated with `Any`, from the stored data around it.
    """

    def __init__(self, keys: dict[type, str], untyped: Callable[[dict[str, Any]], type]) -> None:
        pairs = {kind: [word.partition(":") for word in words.split()] for kind, words in keys.items()}
        self.fields = {kind: {key: name or key for key, _, name in found} for kind, found in pairs.items()}
        self._untyped = untyped

    def dump(self, value: Any) -> Any:
        """Containers are copied, and tensors are not."""
        if is_dataclass(value):
            return {key: self.dump(getattr(value, name)) for key, name in self.fields[type(value)].items()}
        if isinstance(value, dict):
            return {key: self.dump(item) for key, item in value.items()}
        if isinstance(value, torch.Generator):
            return value.get_state()
        return type(value)(map(self.dump, value)) if isinstance(value, list | tuple) else value

    def load(self, kind: Any, stored: Any) -> Any:
        """The inverse, led by the annotations. A key that was not stored leaves its field at the default."""
        origin, arguments = get_origin(kind), get_args(kind)
        if stored is None:
            return None
        if origin is UnionType:
            return self.load(arguments[0], stored)
        if origin is list:
            return [self.load(arguments[0], item) for item in stored]
        if origin is dict:
            return {key: self.load(arguments[1], item) for key, item in stored.items()}
        if kind is torch.Generator:
            return torch.Generator().set_state(stored.cpu())
        if kind not in self.fields:
            return self.dump(stored)
        values = {}
        for key, value in stored.items():
            hint = _hints(kind)[name := self.fields[kind][key]]
            values[name] = self.load(self._untyped(stored) if hint is Any and value is not None else hint, value)
        return kind(**values)
