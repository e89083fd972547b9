"""Events grouped into the phases that they tell of."""

from collections.abc import Iterable
from dataclasses import dataclass

from hybrid_opt.policy.events import Event


@dataclass
class Episode:
    """One SigmaSVD phase. `end` is None while it lasts, or if the run was killed in it."""

    start: Event
    end: Event | None = None

    @property
    def outcome(self) -> str:
        if self.end is None:
            return "not finished"
        details = self.end.details
        if "loss_after" not in details:
            return "undone"
        change = f"{details['loss_before']:.4g} → {details['loss_after']:.4g}"
        return f"paid: {change}" if details.get("paid") else f"no faster than Adam: {change}"


def episodes(events: Iterable[Event]) -> list[Episode]:
    found: list[Episode] = []
    for event in events:
        if event.kind == "switch_to_sigmasvd":
            found.append(Episode(event))
        elif event.kind == "switch_to_adam" and found:
            found[-1].end = event
    return found


COLUMNS = ["step", "event", "diagnosis", "reason", "outcome"]


def switch_rows(events: list[Event]) -> list[list[int | str]]:
    """Switches, rollbacks and failures, as rows under `COLUMNS`."""
    outcomes = {id(event): phase.outcome for phase in episodes(events) for event in (phase.start, phase.end)}
    return [
        [event.step, event.kind, str(event.details.get("diagnosis", "")), event.reason, outcomes.get(id(event), "")]
        for event in events
        if event.kind in ("switch_to_sigmasvd", "switch_to_adam", "rollback", "fallback")
    ]
