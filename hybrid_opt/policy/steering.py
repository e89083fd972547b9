"""Who steps: the user's optimizer, or another method in an intervention. Each change is told as an event."""

from dataclasses import dataclass, field, replace
from typing import Any

from hybrid_opt.methods.method import Arm
from hybrid_opt.methods.optimizer import TERMS
from hybrid_opt.policy.events import TrialRecord, at_rate, rate_details
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.progress import ESCAPE_GAIN, gain
from hybrid_opt.runtime.weights import Snapshot


@dataclass
class Intervention:
    """A stretch of Newton-type steps, or of first-order ones, from `step` and the fit's `work` then."""

    step: int
    work: float
    newton_type: bool
    # The training loss before it, at its best since, and at its latest clear fall.
    loss_before: float
    loss_after: float
    level: float
    # The fit's work at that fall.
    level_work: float
    # Whether it has won a trial outright or lowered the loss clearly. Until then it is only searching.
    paid: bool

    def on_loss(self, loss: float, variance: float, floor: float, work: float) -> bool:
        """Returns whether this mean is a clear fall, beyond its noise."""
        self.loss_after = min(self.loss_after, loss)
        if fell := gain(self.level, loss + 2 * variance**0.5, floor) > ESCAPE_GAIN:
            self.level, self.level_work, self.paid = loss, work, True
        return fell


@dataclass
class Race:
    """Fast mode's trials, from the step `start`. They begin once it `has_leader`."""

    start: int = 0
    pretrained: bool = False
    has_leader: bool = False
    # The steps that were not the user's own.
    led: int = 0


@dataclass
class Steering:
    """At most one of these phases is under way. Outside them, the user's optimizer steps until a challenger wins.

    `intervention`: another method steps, after a stall. It ends in a handback.
    `handback`: the user's optimizer steps, with a step that grows back. It ends after clean checks at the full step.
    `race`: in fast mode, a first-order method steps under our decay. It ends with the fit, with a return to the
    control, or in an intervention. The decay goes on in that intervention.
    """

    incumbent: Arm = field(default_factory=lambda: Arm(OPTIMIZER, TERMS))
    intervention: Intervention | None = None
    handback: Handback | None = None
    # The handback that an intervention has interrupted. It goes on if that gains nothing.
    suspended: Handback | None = None
    # A winning shadow's weights, until a real step has led to them.
    jump: Snapshot | None = None
    race: Race | None = None

    @classmethod
    def fresh(cls, mode: str) -> "Steering":
        return cls(race=Race() if mode == "fast" else None)

    @property
    def is_users_own(self) -> bool:
        """Whether their optimizer steps, at their rate."""
        return self.incumbent.method == OPTIMIZER and self.incumbent.rate == 1

    @property
    def is_switched(self) -> bool:
        """Whether an intervention, or the way back from one, is under way."""
        return bool(self.intervention or self.handback)

    @property
    def first_order(self) -> bool:
        """Whether a first-order method steps in place of the optimizer."""
        if self.intervention:
            return not self.intervention.newton_type
        return self.race is not None and self.incumbent.method != OPTIMIZER

    @property
    def scale(self) -> float:
        """The factor on the optimizer's own step. Between Newton-type steps, even a small one could undo them."""
        if self.handback:
            return self.handback.scale * self.handback.rehearsed
        return 0.0 if self.intervention and self.intervention.newton_type else 1.0

    @property
    def real_arm(self) -> Arm:
        return replace(self.incumbent, rate=self.handback.scale) if self.handback else self.incumbent

    def begin_with(self, journal: Journal, arm: Arm, lr: float | None, why: str) -> None:
        """A race's first leader, which has had no trial."""
        self.incumbent, name = arm, journal.label(arm.method)
        journal.counts.switches += 1
        reason = f"{name} steps lead from the start, {at_rate(arm.rate, lr)}. {why}."
        journal.note("lead", reason, remedy=arm.method, **rate_details(arm.rate, lr))

    def choose(self, journal: Journal, arm: Arm, trial: TrialRecord, tie: bool) -> None:
        """In a race, for the challenger that a trial has chosen."""
        self.incumbent, (old, new) = arm, trial.arms
        journal.counts.switches += old.method != new.method
        names = [f"{journal.label(one.method)} steps {at_rate(one.rate, one.lr)}" for one in (new, old)]
        scores = f"In a trial from step {trial.step:,}, they reached {new.score:.4g} and {names[1]} {old.score:.4g}"
        details = {"remedy": new.method, "loser": old.method, "start": trial.step, "tie": tie}
        details |= rate_details(new.rate, new.lr) | rate_details(old.rate, old.lr, "loser_")
        reason = f"{names[0]} take over{' on a tie, to search a plateau' * tie}. {scores}."
        journal.note("trial_won", reason, **details, loss_before=old.score, loss_after=new.score)

    def switch(
        self, journal: Journal, arm: Arm, lr: float | None, made: Intervention, why: str, floor: float, **details: Any
    ) -> None:
        """To another method than the optimizer. `made` is the intervention that begins, if one does."""
        old, present, name = self.incumbent, self.intervention, journal.label(arm.method)
        if present and old.method == arm.method:
            reason = f"The {name} steps go on {at_rate(arm.rate, lr)}. {why}"
            journal.note("change_rate", reason, **rate_details(arm.rate, lr))
        elif present and present.newton_type == made.newton_type:
            journal.note("change_remedy", f"{name} steps take over. {why}", remedy=arm.method)
        else:
            if present:
                made.paid |= present.paid
                self._end(journal, present, f"{name} steps are next", floor, successor=arm.method)
            else:
                self.suspended, self.handback = self.handback, None
            self.intervention = made
            journal.counts.switches += 1
            how = "" if made.newton_type else f", {at_rate(arm.rate, lr)}"
            details |= {"remedy": arm.method} | ({} if made.newton_type else rate_details(arm.rate, lr))
            kind: Any = "switch_to_sigmasvd" if made.newton_type else "switch_to_rotated"
            journal.note(kind, f"{name} steps take over{how}. {why}", **details)
        self.incumbent = arm

    def hand_back(self, journal: Journal, why: str, floor: float, scale: float | None = None, **details: Any) -> None:
        """`scale` is the rate at which the optimizer has won a trial, if it has."""
        assert self.intervention is not None
        present, earlier, self.suspended = self.intervention, self.suspended, None
        self._end(journal, present, why, floor, **details)
        self.incumbent = Arm(OPTIMIZER, TERMS)
        if scale is not None or present.paid:
            self.handback = Handback(journal.step) if scale is None else Handback(journal.step, scale)
        elif earlier:
            self.handback = earlier.resumed(journal.step)

    def _end(self, journal: Journal, present: Intervention, why: str, floor: float, **details: Any) -> None:
        steps, work, method = journal.step - present.step, journal.work - present.work, self.incumbent.method
        self.intervention = self.jump = None
        journal.counts.switches += 1
        journal.gained += gain(present.loss_before, present.loss_after, floor)
        details |= {"steps": steps, "work": work, "paid": present.paid, "remedy": method}
        details |= {"loss_before": present.loss_before, "loss_after": present.loss_after}
        details |= {"sigmasvd_steps": steps} if present.newton_type else {}
        outcome = (
            f"Over {steps} of them, the work of {work:.0f} {journal.optimizer} steps, the training loss went from "
            f"{present.loss_before:.4g} to {present.loss_after:.4g}"
        )
        journal.note("switch_to_adam", f"The {journal.label(method)} steps end: {why}. {outcome}.", **details)
