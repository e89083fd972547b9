"""The record of one decision."""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["probe", "switch_to_sigmasvd", "switch_to_adam", "confirm", "rollback", "back_off", "fallback"]


@dataclass(frozen=True)
class Event:
    """One decision, made at the trainer's `global_step` `step`.

    `details` holds the figures behind `reason`. Every key is optional:

    - probe, switch_to_sigmasvd: `diagnosis` ("saddle", "flat region", "ill-conditioned", "near a minimum" or
      "noise-limited"), `subspace`, `loss`, `eigenvalue_min`, `eigenvalue_max`, `negative_share`
    - confirm, rollback, switch_to_adam: `loss_before`, `loss_after`, `sigmasvd_steps`, `work` (in Adam steps);
      for switch_to_adam they cover the whole phase
    - back_off: `wait` (steps until the next probe)
    """

    step: int
    kind: Kind
    reason: str
    details: dict[str, float | str] = field(default_factory=dict)
