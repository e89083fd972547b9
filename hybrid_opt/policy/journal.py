"""The policy's books: what has happened so far, what it cost, and when to try again."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from hybrid_opt.policy import constants
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.events import Event, Kind
from hybrid_opt.policy.inquiry import Inquiry
from hybrid_opt.policy.ledger import Ledger
from hybrid_opt.policy.monitor import Monitor

# What a check asks for: make these weights the last good ones, go back to the last good ones, or neither.
Verdict = Literal["keep", "restore", "wait"]


@dataclass
class Counts:
    adam_steps: int = 0
    sigmasvd_steps: int = 0
    probes: int = 0
    switches: int = 0
    rollbacks: int = 0
    # What probes, remedies and checks cost, in Adam steps.
    extra_work: float = 0.0


@dataclass(kw_only=True)
class Journal:
    """`step` follows the trainer's `global_step`."""

    mode: str
    monitor: Monitor
    step: int = 0
    counts: Counts = field(default_factory=Counts)
    events: list[Event] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    budget: Budget = field(default_factory=Budget)
    inquiry: Inquiry = field(default_factory=Inquiry)
    next_probe: int = 0
    wait: int = 0

    @property
    def work(self) -> float:
        """All of the fit's so far."""
        return max(self.step + self.counts.extra_work, 1.0)

    def note(self, kind: Kind, reason: str, **details: Any) -> None:
        self.events.append(Event(self.step, kind, reason, details))

    def _affords(self, work: float) -> bool:
        return self.budget.affords(self.counts.extra_work + work, self.step)

    def _roll_back(self, reason: str, **details: Any) -> Verdict:
        self.counts.rollbacks += 1
        self.note("rollback", f"{reason} The last good weights are restored.", **details)
        return "restore"

    def _back_off(self, why: str, least: float) -> None:
        first = 1 if self.mode == "always" else constants.FIRST_WAIT
        self.wait = max(2 * self.wait, first, math.ceil(least))
        self.next_probe = self.step + self.wait
        self.note("back_off", f"{why}, so the next probe waits {self.wait} steps.", wait=self.wait)
