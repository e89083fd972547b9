"""Events grouped into the phases that they tell of."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from hybrid_opt.policy.events import Event

_SWITCHES = ("switch_to_sigmasvd", "switch_to_rotated")


@dataclass
class Episode:
    """A SigmaSVD phase, or a stint of rotated steps. `end` is None while it lasts, or if the run was killed in it."""

    start: Event
    end: Event | None = None
    # Those that took a turn.
    remedies: list[str] = field(default_factory=list)

    @property
    def rotated(self) -> bool:
        return self.start.kind == "switch_to_rotated"

    @property
    def outcome(self) -> str:
        if self.end is None:
            return "not finished"
        details = self.end.details
        if "loss_after" not in details:
            return "undone"
        change = f"{details['loss_before']:.4g} → {details['loss_after']:.4g}"
        if details.get("paid"):
            return f"paid: {change}"
        return f"{'no way down' if self.rotated else 'no faster than Adam'}: {change}"


def episodes(events: Iterable[Event]) -> list[Episode]:
    found: list[Episode] = []
    for event in events:
        if event.kind in _SWITCHES:
            found.append(Episode(event))
        elif event.kind == "switch_to_adam" and found:
            found[-1].end = event
        if event.kind in (*_SWITCHES, "change_remedy") and found and "remedy" in event.details:
            found[-1].remedies.append(str(event.details["remedy"]))
    return found


COLUMNS = ["step", "event", "diagnosis", "reason", "outcome"]
_WORDS = {
    "switch_to_sigmasvd": "to SigmaSVD",
    "switch_to_rotated": "to rotated steps",
    "change_rate": "another rate",
    "change_remedy": "another remedy",
    "rewind": "rewind",
    "rollback": "rollback",
    "switch_to_adam": "to Adam",
    "fallback": "failure",
    "brake": "cost corrected",
}


def switch_rows(events: list[Event], probes: bool = False) -> list[list[int | str]]:
    """What moved the weights or failed, as rows under `COLUMNS`. With `probes`, also the stalls that led nowhere."""
    outcomes = {id(event): phase.outcome for phase in episodes(events) for event in (phase.start, phase.end)}
    switched = {event.step for event in events if event.kind in _SWITCHES}

    def is_shown(event: Event) -> bool:
        idle_stall = event.kind == "probe" and event.details.get("stalled") and event.step not in switched
        return event.kind in _WORDS or bool(probes and idle_stall)

    return [
        [e.step, _WORDS.get(e.kind, e.kind), str(e.details.get("diagnosis", "")), e.reason, outcomes.get(id(e), "")]
        for e in filter(is_shown, events)
    ]
