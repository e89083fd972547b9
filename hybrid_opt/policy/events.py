"""The record of one decision."""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal[
    "probe",
    "switch_to_sigmasvd",
    "switch_to_rotated",
    "change_remedy",
    "change_rate",
    "rewind",
    "confirm",
    "rollback",
    "switch_to_adam",
    "back_off",
    "fallback",
    "brake",
    "exempt",
    "unchecked",
]


@dataclass(frozen=True)
class Event:
    """One decision, made at the trainer's `global_step` `step`. `details` holds the figures behind `reason`."""

    step: int
    kind: Kind
    reason: str
    details: dict[str, float | str] = field(default_factory=dict)
