"""When a run is diagnosed for a cause, and which causes stand."""

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

from hybrid_opt.causes.catalogue import FAULTS, NO_RATE
from hybrid_opt.causes.cause import MISTAKES, STANDARDIZE, WEIGHT_DECAY, Cause
from hybrid_opt.policy.monitor import LEVEL, WINDOW, Monitor, Window
from hybrid_opt.policy.progress import CLEAR_GAIN, MUCH_LEARNT, NOTHING_LEARNT, gain

# "outrun": a shadow has far outrun the optimizer. "routine": no trouble, but a monitored run has its layers looked at.
# "doubt": the first batch has shown something that a trial must confirm.
Trouble = Literal["routine", "doubt", "slow", "outrun", "stalled", "diverging"]
_URGENCY: tuple[str, ...] = get_args(Trouble)
_NEVER = 2**62
NO_CAUSE = "No known cause fits what was measured."
# A run is first diagnosed at about this step, and the same trouble again after this multiple of its steps.
FIRST_DIAGNOSIS, _SPACING = 50, 4
# A slow run that has gained something waits for this step, by which a diagnosis is a small share of its work.
_LATE_DIAGNOSIS = 800


@dataclass
class Suspicion:
    """A cause that is dropped if the optimizer alone halves the `loss` before the step `until`."""

    cause: Cause
    loss: float
    until: int

    @classmethod
    def of(cls, cause: Cause, loss: float, step: int) -> "Suspicion":
        """A fault stands however well the model makes up for it. Decay may yet turn out harmless."""
        if cause.name == WEIGHT_DECAY:
            return cls(cause, loss, _NEVER)
        return cls(cause, loss, 0 if cause.name in FAULTS or _rank(cause) < len(MISTAKES) else _much_later(step))


@dataclass
class Findings:
    """A plainly healthy run has only its first batch inspected. `due` names what asks for a diagnosis now."""

    due: str | None = None
    suspicions: list[Suspicion] = field(default_factory=list)
    # For each trouble, the step before which it asks for no other diagnosis.
    rests: dict[str, int] = field(default_factory=dict)
    # Whether a stall or a divergence was diagnosed, and fitted no cause.
    unexplained: bool = False
    # Whether the model had learnt anything at the latest diagnosis.
    learnt: bool = False
    never_moved: bool = False
    # The loss at the first step, the highest finite mean since, and the latest learning rate.
    opening: float = math.nan
    peak: float = -math.inf
    rate: float = math.nan
    peak_rate: float = 0.0
    schedule: Cause | None = None
    # Whether the first batch has been inspected, whether that left doubts, and the rate at which they were last tried.
    inspected: bool = False
    doubts: bool = False
    tested_rate: float = 0.0
    # By name, a checksum of each tensor that no optimizer held then.
    unheld: dict[str, float] = field(default_factory=dict)
    # What the latest diagnosis looked for.
    ruled_out: list[str] = field(default_factory=list)
    # The loss at the start and at the end, of a fit that has ended without lowering it.
    level: list[float] = field(default_factory=list)
    # The step by which the loss had ceased to be finite, if it still is not.
    not_finite: int | None = None

    @property
    def causes(self) -> list[Cause]:
        rate = [self.schedule] if self.schedule else [NO_RATE] * self.never_moved
        return rate + sorted((suspicion.cause for suspicion in self.suspicions), key=_rank)

    @property
    def remark(self) -> str:
        """What can be said where there is trouble, but no cause."""
        if self.causes or not (self.unexplained or self.level or self.not_finite):
            return ""
        level = (
            "The training loss has not fallen: it went from {:.4g} to {:.4g}. ".format(*self.level)
            if self.level
            else ""
        )
        level = (
            f"The training loss has been NaN or infinite since about step {self.not_finite:,}. "
            if self.not_finite
            else level
        )
        if not self.ruled_out:
            return f"{level}No cause was found, and no diagnosis could be made in this fit."
        return f"{level}{NO_CAUSE} Ruled out, in the forms that are looked for: {', '.join(self.ruled_out)}."

    def on_end(self, monitor: Monitor, loss: float, step: int) -> None:
        """`loss` is the latest mean."""
        first, floor = monitor.first_loss, monitor.floor
        if first is not None and step >= 2 * WINDOW and not gain(self.opening, loss, floor) > NOTHING_LEARNT:
            self.level = [first, loss] if gain(first, loss, floor) < LEVEL else []

    def on_window(self, window: Window, monitor: Monitor, step: int) -> None:
        """Of the optimizer's own steps."""
        self.rate, self.level = window.learning_rate, []
        self.never_moved = step >= FIRST_DIAGNOSIS and self.rate == monitor.peak_learning_rate == 0
        if math.isnan(self.opening):
            self.opening = window.opening
        self.not_finite = None if math.isfinite(window.loss) or math.isnan(self.opening) else self.not_finite or step
        if math.isfinite(window.loss):
            self.peak = max(self.peak, window.loss)
        if self.suspicions and monitor.buckets:
            self.suspicions = [
                one
                for one in self.suspicions
                if step > one.until or gain(one.loss, monitor.loss, monitor.floor) < CLEAR_GAIN
            ]
        if gain(self.opening, window.loss, monitor.floor) < -CLEAR_GAIN and not math.isnan(self.opening):
            self.ask("diverging", step)
        elif monitor.stuck:
            self.ask("stalled", step)
        elif monitor.sluggish and step >= _worth_a_look(gain(self.opening, monitor.loss, monitor.floor)):
            self.ask("slow", step)
        # A trial in a warm-up may have shown nothing.
        if self.doubts and self.rate > _SPACING * self.tested_rate:
            self.ask("doubt", step)

    def ask(self, trouble: Trouble, step: int) -> None:
        if step >= self.rests.get(trouble, 0) and _URGENCY.index(trouble) >= _URGENCY.index(self.due or "routine"):
            self.due = trouble

    def on_causes(self, causes: list[Cause], step: int, loss: float, troubled: bool) -> None:
        """`loss` is the level that a recovery must start from. `troubled` says that the trouble was confirmed."""
        for rank, cause in enumerate(causes):
            known, lesser = [one.cause.name for one in self.suspicions], {one.name for one in causes[rank + 1 :]}
            if not any(_is_same(cause, one.cause) for one in self.suspicions):
                place = next((i for i, name in enumerate(known) if name in lesser), len(known))
                self.suspicions.insert(place, Suspicion.of(cause, loss, step))
        self.unexplained |= troubled and not causes

    def adjourn(self, step: int, waits: bool) -> None:
        """Every run ends slow and on a floor, so the first is diagnosed once, and the second seldom.

        One that `waits` could not be afforded.
        """
        if waits:
            self.rests[str(self.due)], self.due = 2 * step, None
            return
        later = _much_later(_much_later(step)) if self.due == "stalled" and self.learnt else _much_later(step)
        self.rests[str(self.due)] = _NEVER if self.due == "slow" else later
        if self.due in ("stalled", "outrun"):
            self.rests["slow"] = _NEVER
        self.due = None

    def on_switch(self) -> None:
        """What another method gains says nothing against a cause."""
        self.due = None
        for suspicion in self.suspicions:
            suspicion.until = 0


def _rank(cause: Cause) -> int:
    name = "input scale" if cause.advice == STANDARDIZE else cause.name
    return MISTAKES.index(name) if name in MISTAKES else len(MISTAKES)


def _is_same(one: Cause, other: Cause) -> bool:
    """Tensors may get no gradient in several ways at once."""
    if one.name == other.name == "no gradient":
        return one.advice == other.advice
    return one.name == other.name or one.advice == other.advice == STANDARDIZE


def _much_later(step: int) -> int:
    return _SPACING * max(step, FIRST_DIAGNOSIS)


def _worth_a_look(gained: float) -> float:
    """The step from which a slow run is diagnosed, given its gain since the first."""
    if gained < NOTHING_LEARNT:
        return 2 * FIRST_DIAGNOSIS
    return _LATE_DIAGNOSIS if gained < MUCH_LEARNT else math.inf
