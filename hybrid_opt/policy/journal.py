"""What has happened so far: the counts and the decisions."""

from dataclasses import dataclass, field
from typing import Any

from hybrid_opt.policy.events import Event, Kind


@dataclass
class Counts:
    adam_steps: int = 0
    sigmasvd_steps: int = 0
    probes: int = 0
    switches: int = 0
    rollbacks: int = 0
    # What probes, remedies and checks cost, in Adam steps.
    extra_work: float = 0.0


@dataclass
class Journal:
    """`step` follows the trainer's `global_step`."""

    step: int = 0
    counts: Counts = field(default_factory=Counts)
    events: list[Event] = field(default_factory=list)

    @property
    def work(self) -> float:
        """All of the fit's so far."""
        return max(self.step + self.counts.extra_work, 1.0)

    def note(self, kind: Kind, reason: str, **details: Any) -> None:
        self.events.append(Event(self.step, kind, reason, details))
