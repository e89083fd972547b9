"""The records that users read: of a decision, and of a trial."""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal[
    "probe",
    "switch_to_sigmasvd",
    "switch_to_rotated",
    "change_remedy",
    "change_rate",
    "lead",
    "trial_won",
    "rewind",
    "confirm",
    "rollback",
    "switch_to_adam",
    "back_off",
    "fallback",
    # Only in older checkpoints and records.
    "brake",
    "exempt",
    "unchecked",
    "sharded",
]


@dataclass(frozen=True)
class Event:
    """One decision, made at the trainer's `global_step` `step`. `details` holds the figures behind `reason`."""

    step: int
    kind: Kind
    reason: str
    details: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class ArmRecord:
    """`rate` multiplies the user's learning rate. `score` is the loss that `work` steps of their optimizer bought."""

    method: str
    rate: float
    work: float
    score: float


@dataclass(frozen=True)
class TrialRecord:
    """One trial, from the weights of `step`. The first arm is the real run, and the second its challenger."""

    step: int
    arms: list[ArmRecord]
    winner: ArmRecord


def figure(rate: float | str) -> str:
    """A rate with two digits, and no exponent where it is in the hundreds.

    >>> figure(1 / 3), figure(206.2)
    ('0.33', '210')
    """
    return f"{float(f'{float(rate):.2g}'):g}"
