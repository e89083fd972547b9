"""The records that users read: of a decision, and of a trial."""

from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal[
    "probe",
    "switch_to_sigmasvd",
    "switch_to_rotated",
    "change_remedy",
    "change_rate",
    "lead",
    # Its details have the winner's `remedy`, `rate` and `lr`, the `loser`, `loser_rate` and `loser_lr`, and `tie`.
    "trial_won",
    "compare",
    "rewind",
    "confirm",
    # After a worse metric, `diagnosis` is "overfitting", or "outrun" by the control. A slight rise is not `clear`.
    "rollback",
    # `still_paid` says that the budget has cut the steps short.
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
    """`score` is the loss that the work of `work` steps of the user's optimizer bought.

    `lr` is the learning rate of the fastest group. `rate` is that over the user's own, or over a candidate's own.
    """

    method: str
    rate: float
    work: float
    score: float
    lr: float | None = None


@dataclass(frozen=True)
class TrialRecord:
    """One trial, from the weights of `step`. The first arm is the real run, and the second its challenger."""

    step: int
    arms: list[ArmRecord]
    winner: ArmRecord


def at_rate(rate: float | str, lr: float | str | None) -> str:
    """Older records hold only the multiple.

    >>> at_rate(3.0, 0.00301), at_rate(3.0, None)
    ('at lr=0.003', 'at 3 times your learning rate')
    """
    return f"at lr={figure(lr)}" if lr else f"at {figure(rate)} times your learning rate"


def rate_details(rate: float, lr: float | None, prefix: str = "") -> dict[str, Any]:
    return {f"{prefix}rate": rate} | ({f"{prefix}lr": lr} if lr else {})


def figure(rate: float | str) -> str:
    """A rate with two digits, and no exponent where it is in the hundreds.

    >>> figure(1 / 3), figure(206.2)
    ('0.33', '210')
    """
    return f"{float(f'{float(rate):.2g}'):g}"
