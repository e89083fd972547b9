"""A cause, and what its kinds have in common."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

BROADCAST, LAST_ACTIVATION, NO_GRADIENT = "broadcast targets", "last activation", "no gradient"
INPUT_SCALE, TARGET_SCALE, WEIGHT_DECAY, ATTENTION = (
    "input scale",
    "target scale",
    "weight decay",
    "saturated attention",
)
UNCLEARED, EPS, NAN_GRADIENT, MIXED_ROWS = "gradients not cleared", "eps underflow", "NaN gradient", "mixed rows"
PRECISION = "precision limit"
# They spoil the real steps in ways that no trial on a copy repeats.
OF_THE_STEP = (NAN_GRADIENT, EPS, UNCLEARED)
# What the user has written comes before what has followed from it.
MISTAKES: tuple[str, ...] = (*OF_THE_STEP, MIXED_ROWS, BROADCAST, LAST_ACTIVATION, NO_GRADIENT)
MISTAKES += (INPUT_SCALE, TARGET_SCALE, ATTENTION, WEIGHT_DECAY)
STANDARDIZE = "Standardize the inputs, as in `x = (x - x.mean(0)) / x.std(0)` with the training set's figures."
_MOST_NAMED = 4


@dataclass(frozen=True)
class Cause:
    """Why training is stalled or slow. `where` holds modules or a line, and `evidence` what was measured there."""

    name: str
    where: str
    evidence: str
    advice: str

    def __str__(self) -> str:
        return f"{self.name}, in {in_words(self.where)}. {self.evidence} {self.advice}"


@dataclass(frozen=True)
class Cure:
    """A piece of advice, as a trial can follow it.

    `rate` multiplies the learning rates, and `extra` tensors are trained too. `around` is entered for each pass, and is
    told whether that is scored.
    """

    rate: float = 1.0
    decays: bool = True
    extra: list[Tensor] = field(default_factory=list)
    around: Callable[[bool], AbstractContextManager[Any]] = lambda scored: nullcontext()


# A cause that stands only if its cure helps.
Doubt = tuple[Cause, Cure]


def in_words(where: str) -> str:
    """The layers of a bare Sequential are named by numbers, which a sentence must introduce."""
    if not re.match(r"[\d.]+([, ]|$)", where):
        return where
    return f"layers {where}" if ", " in where or " to " in where else f"layer {where}"


def listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more, up to {names[-1]}" * (more > 0)
