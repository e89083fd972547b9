"""What everything that is stored shares: a version check, and typed state as data that `weights_only=True` loads."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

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


def moved(value: T, device: Any) -> T:
    """A dataclass with its tensors on `device`. A checkpoint loads onto the CPU."""
    found: Any = value
    if is_dataclass(found):
        return type(value)(**{field.name: moved(getattr(found, field.name), device) for field in fields(found)})
    return found.to(device) if hasattr(found, "to") else value
