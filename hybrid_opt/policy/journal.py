"""What has happened so far, and what it cost."""

from dataclasses import dataclass, field
from typing import Any

from hybrid_opt.methods.registry import label_of
from hybrid_opt.policy.events import Event, Kind, TrialRecord

OPTIMIZER = "optimizer"
# The mode of the command's baseline runs, which are only recorded.
OFF = "off"
STEERING = ("auto", "fast", "always")


@dataclass
class Counts:
    adam_steps: int = 0
    # Of all Newton-type methods.
    sigmasvd_steps: int = 0
    probes: int = 0
    switches: int = 0
    rollbacks: int = 0
    # What probes, trials, methods and checks cost, in steps of the user's optimizer.
    extra_work: float = 0.0


@dataclass
class Journal:
    """`step` follows the trainer's `global_step`."""

    mode: str
    step: int = 0
    counts: Counts = field(default_factory=Counts)
    # The real steps of each method but the user's optimizer, from its first on.
    steps: dict[str, int] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    trials: list[TrialRecord] = field(default_factory=list)
    # What interventions have gained in the training loss.
    gained: float = 0.0
    # The name of the user's optimizer, for text.
    optimizer: str = "Adam"
    # Once the fit has ended: what led, and how to repeat that.
    winner: dict[str, Any] | None = None
    advice: str = ""

    @property
    def automatic(self) -> bool:
        """Whether trials decide who steps."""
        return self.mode in ("auto", "fast")

    @property
    def steers(self) -> bool:
        return self.mode in STEERING

    @property
    def monitors(self) -> bool:
        """Whether stalls are looked for."""
        return self.automatic or self.mode == "monitor"

    @property
    def work(self) -> float:
        """All of the fit's so far."""
        return max(self.step + self.counts.extra_work, 1.0)

    def count_steps(self, count: int, method: str, newton_type: bool) -> None:
        """`method` took one of them, and the optimizer the rest."""
        self.step += count
        self.counts.adam_steps += count - (method != OPTIMIZER)
        self.counts.sigmasvd_steps += newton_type
        if method != OPTIMIZER:
            self.steps[method] = self.steps.get(method, 0) + 1

    def note(self, kind: Kind, reason: str, **details: Any) -> None:
        self.events.append(Event(self.step, kind, reason[0].upper() + reason[1:], details))

    def note_rollback(self, reason: str, **details: Any) -> None:
        self.counts.rollbacks += 1
        self.note("rollback", reason, **details)

    def label(self, method: str) -> str:
        return self.optimizer if method == OPTIMIZER else label_of(method)
