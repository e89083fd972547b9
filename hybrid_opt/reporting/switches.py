"""Events grouped into the interventions that they tell of."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from hybrid_opt.methods.registry import label_of
from hybrid_opt.policy.events import Event

_SWITCHES = ("switch_to_sigmasvd", "switch_to_rotated")


@dataclass
class Episode:
    """An intervention. `end` is None while it lasts, or if the run was killed in it."""

    start: Event
    end: Event | None = None
    methods: list[str] = field(default_factory=list)
    # Whether the validation metric has undone some of its steps.
    overruled: bool = False

    @property
    def paid(self) -> bool:
        """The flag alone can be inherited from the steps before."""
        end = self.end.details if self.end else {}
        return bool(end.get("paid") and "loss_after" in end and float(end["loss_after"]) < float(end["loss_before"]))

    @property
    def outcome(self) -> str:
        if self.end is None:
            return "not finished"
        details = self.end.details
        if "loss_after" not in details:
            return "undone"
        change = f"{details['loss_before']:.4g} → {details['loss_after']:.4g}"
        return f"{'paid' if self.paid else 'no clear gain'}: {change}" + ", but validated worse" * self.overruled


def episodes(events: Iterable[Event]) -> list[Episode]:
    found: list[Episode] = []
    for event in events:
        if event.kind in _SWITCHES:
            found.append(Episode(event))
        elif event.kind == "switch_to_adam" and found:
            found[-1].end = event
        elif event.kind == "rollback" and "metric" in event.details and found:
            found[-1].overruled |= found[-1].end is None or found[-1].end.step == event.step
        if event.kind in (*_SWITCHES, "change_remedy") and found and "remedy" in event.details:
            found[-1].methods.append(str(event.details["remedy"]))
    return found


COLUMNS = ["step", "event", "diagnosis", "reason", "outcome"]
_WORDS = {
    "switch_to_sigmasvd": "to {} steps",
    "switch_to_rotated": "to {} steps",
    "change_rate": "another rate",
    "lead": "to {} steps",
    "trial_won": "to {} steps",
    "change_remedy": "to {} steps",
    "rewind": "restart",
    "rollback": "rollback",
    "switch_to_adam": "end of {} steps",
    "fallback": "failure",
    "compare": "comparison",
    "brake": "cost corrected",
}


def switch_rows(events: list[Event], probes: bool = False) -> list[list[int | str]]:
    """What moved the weights or failed, as rows under `COLUMNS`. With `probes`, also the stalls."""
    outcomes = {id(event): part.outcome for part in episodes(events) for event in (part.start, part.end)}

    def is_shown(event: Event) -> bool:
        return event.kind in _WORDS or bool(probes and event.kind == "probe" and event.details.get("stalled"))

    return [
        [e.step, _words(e), str(e.details.get("diagnosis", "")), e.reason, outcomes.get(id(e), "")]
        for e in filter(is_shown, events)
    ]


def steps_of(method: str) -> str:
    """In words, as in "Gauss-Newton" or "SigmaSVD (factored)". The oldest records name no method."""
    label = label_of(method)
    return f"{label} ({method})" if label == "SigmaSVD" and method not in ("", label) else label


def _words(event: Event) -> str:
    return _WORDS.get(event.kind, event.kind).format(steps_of(str(event.details.get("remedy", ""))))
