"""The callback without one of its methods. There is no argument for that, so the method is told not to apply."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

from hybrid_opt.methods.registry import kind_of


def switched_off(method: str) -> AbstractContextManager[Any]:
    return patch.object(kind_of(method), "applies", lambda *arguments: False) if method else nullcontext()
