"""How a phase, a stint and a handback begin, are judged and end. The controller decides when."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from hybrid_opt.policy import constants
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import Journal, Verdict
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.phase import Phase
from hybrid_opt.policy.progress import Comparison, gain
from hybrid_opt.policy.scout import Scout
from hybrid_opt.policy.stint import Stint
from hybrid_opt.remedies.protocol import Standing


@dataclass(kw_only=True)
class Stages(Journal):
    """At most one of `phase`, `stint` and `handback` is under way."""

    phase: Phase | None = None
    stint: Stint | None = None
    handback: Handback | None = None
    # The handback that a phase or a stint has interrupted. It goes on if they gain nothing.
    suspended: Handback | None = None
    scout: Scout = field(default_factory=Scout)
    failed_phases: int = 0
    # Whether the loss cannot be replayed, which leaves only stints.
    disabled: bool = False
    # Whether no remedy may touch the weights, not even in a stint.
    barred: bool = False
    # As of the latest stall: who could stand in for Adam, and the loss if the model ignored its inputs.
    standing: Standing | None = None
    blind_loss: float | None = None
    # What stints have spent since one last gained.
    blind_work: float = 0.0
    next_stint: int = 0

    def _begin_phase(self, phase: Phase, why: str, details: dict[str, Any]) -> None:
        self.phase, self.stint = phase, None
        self._take_over()
        self.note("switch_to_sigmasvd", f"{why} The {phase.remedy} steps take over.", **details, remedy=phase.remedy)

    def _take_over(self) -> None:
        self.counts.switches += 1
        self.inquiry.on_switch()
        self.suspended, self.handback = self.handback, None

    def _hand_back(self, gain_at_stake: float | None) -> None:
        """With None, nothing was gained."""
        earlier, self.suspended = self.suspended, None
        if gain_at_stake is not None:
            self.handback = Handback(self.step, gain_at_stake, vetted=False)
        elif earlier:
            self.handback = replace(earlier, last_check=self.step, vetted=False)

    def _check_phase(self, phase: Phase, comparison: Comparison, ending: str | None) -> Verdict:
        confirmed, first = phase.confirms(comparison), not phase.confirmed_gain
        harmed, name = comparison.harmed(phase.terms.tolerance), f"{phase.remedy} steps"
        phase.record(comparison, confirmed, harmed)
        self.ledger[phase.remedy].gain += comparison.gain if confirmed else 0.0
        failure, details = phase.failure(), {}
        successor = None if ending else phase.successor(self.ledger, self.work, failure is not None)
        if successor and not self._affords(phase.dearest_step if successor == phase.remedy else constants.PROBE_WORK):
            still_paid = not failure and phase.rate > phase.bar
            ending = f"the budget of {self.budget.total:,.0f} Adam steps' work is used up"
            ending += f", though the {name} still paid" * still_paid
            successor, details = None, {"budget": self.budget.total, "still_paid": still_paid}
        verdict: Verdict = "keep" if confirmed else "wait"
        if confirmed and first:
            self.note("confirm", f"The {name} pay: {comparison}.", **comparison.figures)
        elif harmed:
            verdict = self._roll_back(f"The {name} did harm: {comparison}.", **comparison.figures)
        elif successor != phase.remedy and phase.unconfirmed_moves:
            verdict = self._roll_back(f"The latest {name} showed no clear gain: {comparison}.", **comparison.figures)
        if successor is None:
            self._end_phase(phase, ending or str(failure), goes_on=not ending, **details)
        elif successor != phase.remedy:
            why = failure or f"the {name} gain {phase.rate:.3%} for the work of one Adam step, which may be beaten"
            self.note("change_remedy", f"The {successor} steps take a turn: {why}.", remedy=successor)
            phase.hand_to(successor)
        return verdict

    def _end_phase(self, phase: Phase, why: str, goes_on: bool = False, **details: Any) -> None:
        """With `goes_on`, a stint may follow."""
        self.phase = None
        self.counts.switches += 1
        details |= {"sigmasvd_steps": phase.steps, "work": phase.work, "paid": phase.paid, "remedy": phase.remedy}
        outcome = f"Its {phase.steps} steps, the work of {phase.work:.0f} Adam steps, "
        if phase.confirmed_gain:
            details |= {"loss_before": phase.loss_before, "loss_after": phase.loss_after}
            outcome += f"took the reference loss from {phase.loss_before:.4g} to {phase.loss_after:.4g}"
            self.monitor.restart()
        else:
            outcome += "gained nothing and were not kept"
        self._hand_back(phase.confirmed_gain * phase.regime.noisy if phase.confirmed_gain else None)
        self.note("switch_to_adam", f"SigmaSVD hands back: {why}. {outcome}.", **details)
        self.ledger.forget_rates()
        self.ledger[phase.remedy].rate = max(phase.rate, 0.0) * phase.paid
        if phase.paid:
            self.wait, self.failed_phases, self.next_probe = 0, 0, self.step + phase.regime.rest
        else:
            self.failed_phases += 1
            self._back_off("The phase did not pay", phase.work / constants.FAILED_PHASE_SHARE)
        loss = phase.loss_after
        if goes_on and phase.rescue and loss is not None and self._learnt(loss) < constants.ALL_LEARNT:
            escaped = phase.confirmed_gain > constants.ESCAPE_GAIN
            if self.monitor.gradient_norm != 0 and (escaped or self._affords_stint(loss)):
                self._begin_stint(loss, "Adam was too slow here.", {}, escaped)

    def _learnt(self, loss: float) -> float:
        return math.inf if self.blind_loss is None else gain(self.blind_loss, loss, self.monitor.floor)

    def _blind_steps(self, loss: float) -> float:
        """How many more steps a stint may take without a gain."""
        assert self.standing is not None
        horizon = min(self.budget.planned, constants.BLIND_HORIZON)
        horizon = constants.BLIND_HORIZON if self._learnt(loss) < constants.NOTHING_LEARNT else horizon
        credit = constants.BLIND_SHARE * max(self.step, horizon) - self.blind_work
        return credit / max(self.standing.step, constants.LEAST_BLIND_COST)

    def _affords_stint(self, loss: float) -> bool:
        if self.barred or self.standing is None or not self._affords(constants.SHORTEST_STINT * self.standing.step):
            return False
        return min(self._blind_steps(loss), 2 * (self.budget.planned - self.step)) >= constants.SHORTEST_STINT

    def _begin_stint(self, loss: float, why: str, details: dict[str, Any], escaped: bool = False) -> None:
        assert self.standing is not None
        assert self.blind_loss is not None
        self.stint = Stint.begin(self.standing, self.step, self.blind_loss, loss, escaped, self.monitor.floor)
        self._take_over()
        name = self.standing.remedy
        how = f"The {name} steps take over, at up to {self.standing.rate:.2g} times the learning rate."
        self.note("switch_to_rotated", f"{why} {how}", **details, remedy=name, rate=self.standing.rate)

    def _check_stint(self, stint: Stint, window: Window) -> Verdict:
        name, blind, escaped, turn = f"{stint.terms.remedy} steps", stint.is_blind(self.step), stint.escaped, stint.turn
        self.blind_work += blind * constants.WINDOW * max(stint.terms.step, constants.LEAST_BLIND_COST)
        left = min(self._blind_steps(stint.best), self.budget.planned - self.step) if blind else math.inf
        best, sign = stint.best, stint.observe(window, self.step, cooling=left <= constants.COOLING_STEPS)
        figures = {"loss_before": best, "loss_after": window.loss}
        verdict: Verdict = "keep" if sign in ("better", "escape") else "wait"
        if sign == "damage":
            verdict = self._roll_back(f"The {name} raised the loss from {best:.4g} to {window.loss:.4g}.", **figures)
        elif sign == "escape":
            self.blind_work = 0.0
            if not escaped:
                self.note("confirm", f"The {name} have left the plateau: the loss is {stint.best:.4g}.", **figures)
                self.scout = Scout()
        elif stint.turn != turn:
            rate = constants.SWEEP[stint.turn % len(constants.SWEEP)] * stint.terms.rate
            self.note("change_rate", f"The loss is level, so the {name} try {rate:.2g} times the rate.", rate=rate)
            if not (stint.escaped or self.scout.grant) and self._learnt(stint.best) < constants.NOTHING_LEARNT:
                # Adam may have settled in a poor minimum, which other steps from the same start would miss.
                self.scout = Scout(grant=constants.BLIND_SHARE * constants.BLIND_HORIZON, rewinds=True)
        why = stint.failure(self.step)
        if left <= 0 and sign != "escape":
            why = f"the {name} show no gain, so this may be the floor"
        elif not self._affords(constants.WINDOW * stint.terms.step):
            why = f"the budget of {self.budget.total:,.0f} Adam steps' work is used up"
        if why:
            ending = self._end_stint(stint, why)
            return verdict if verdict == "restore" else ending
        return verdict

    def _end_stint(self, stint: Stint, why: str, may_restore: bool = True) -> Verdict:
        name, steps = stint.terms.remedy, self.step - stint.start
        verdict: Verdict = "keep"
        if may_restore and stint.ends_worse:
            verdict = self._roll_back(f"The latest {name} steps raised the loss.")
        self.stint = None
        self.counts.switches += 1
        self.ledger[name].gain += gain(stint.loss_before, stint.best, stint.floor)
        after = stint.best if verdict == "restore" or stint.latest is None else min(stint.best, stint.latest.loss)
        gained = gain(stint.loss_before, after, stint.floor)
        paid = stint.escaped or gained > constants.CLEAR_GAIN
        details = {"steps": steps, "work": steps * (1 + stint.terms.step), "paid": paid, "remedy": name}
        details |= {"loss_before": stint.loss_before, "loss_after": after}
        outcome = f"{steps} {name} steps took the training loss from {stint.loss_before:.4g} to {after:.4g}"
        self.note("switch_to_adam", f"Back to Adam: {why}. {outcome}.", **details)
        self.monitor.restart()
        self._hand_back(gained if paid else None)
        if self.disabled:
            self.handback = None
        self.next_probe = self.next_stint = self.step + max(steps, constants.FIRST_WAIT)
        return verdict

    def _check_handback(self, comparison: Comparison) -> Verdict:
        assert self.handback is not None
        harmed = comparison.harmed(self.handback.tolerance)
        self.handback.record(self.step, harmed)
        if harmed:
            slower = f"Its step is cut to {self.handback.scale:.3g} of the usual and will grow again"
            return self._roll_back(
                f"Adam lost ground after the handback: {comparison}. {slower}.", **comparison.figures
            )
        if self.handback.finished:
            self.handback = None
            self.note(
                "confirm", f"Adam holds the gain at its full step: {comparison}. Checks end.", **comparison.figures
            )
        return "keep" if comparison.gain > 0 else "wait"

    def _check_last(self, comparison: Comparison) -> Verdict:
        if comparison.gain >= -comparison.error:
            return "wait"
        return self._roll_back(f"Adam's latest steps lost ground: {comparison}.", **comparison.figures)
