"""watching or scouting → trying → running → handing back → watching."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from hybrid_opt.policy import constants
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.constants import PATIENCE
from hybrid_opt.policy.diagnosis import Finding, diagnose, spectrum_figures
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.ledger import ADAM, Ledger
from hybrid_opt.policy.monitor import Monitor, Window
from hybrid_opt.policy.phase import Phase
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.policy.rota import Rota
from hybrid_opt.policy.scout import Scout
from hybrid_opt.remedies.protocol import Terms

# A phase is "trying" until a check confirms its first gain.
Stage = Literal["watching", "scouting", "trying", "running", "handing back"]
# What a check asks for: make these weights the last good ones, go back to the last good ones, or neither.
Verdict = Literal["keep", "restore", "wait"]


@dataclass(kw_only=True)
class Controller(Journal):
    """Holds no tensors and reads no clock. It knows remedies by name only."""

    mode: str
    monitor: Monitor
    ledger: Ledger = field(default_factory=Ledger)
    budget: Budget = field(default_factory=Budget)
    scout: Scout = field(default_factory=Scout)
    phase: Phase | None = None
    handback: Handback | None = None
    stall: str | None = None
    next_probe: int = 0
    next_survey: int = 0
    wait: int = 0
    failed_phases: int = 0
    disabled: bool = False
    # Set once a window, so that a healthy step has one flag to read.
    scout_due: bool = False

    @property
    def stage(self) -> Stage:
        if self.phase:
            return "running" if self.phase.confirmed_gain else "trying"
        return "handing back" if self.handback else "scouting" if self.scout_due else "watching"

    @property
    def stepping(self) -> bool:
        """Whether a remedy should take the next step."""
        always = self.mode == "always" and not self.disabled and self.step >= self.next_probe
        return always or self.stage in ("trying", "running")

    @property
    def guarding(self) -> bool:
        """Whether the last good weights must be kept."""
        return self.stage not in ("watching", "scouting")

    @property
    def probe_due(self) -> bool:
        surveying = self.mode == "monitor" and self.step >= self.next_survey
        wanted = not self.disabled and self.phase is None and (self.stall is not None or surveying)
        return wanted and self._affords(constants.PROBE_WORK)

    @property
    def check_due(self) -> bool:
        if self.phase:
            return self.phase.check_due or (self.phase.steps > 0 and not self._affords(self.phase.dearest_step))
        # A new phase must not start from weights that Adam has damaged.
        return self.handback is not None and (self.handback.check_due(self.step) or self.probe_due)

    @property
    def wants_layers(self) -> bool:
        """Krylov vectors cannot reach layers whose gradients vanish, even on a full batch. After a failure, swap."""
        return self.monitor.vanishing and self.failed_phases % 2 == 0

    @property
    def adam_scale(self) -> float:
        """While a phase waits for batches to gather, even a small step of Adam's could undo it."""
        return 0.0 if self.phase else self.handback.scale if self.handback else 1.0

    def on_window(self, window: Window) -> None:
        if self.phase or self.mode not in ("auto", "monitor"):
            return
        self.monitor.add(window)
        young = self.step < constants.YOUNG_STEPS and not self.ledger.best_rate
        stall = self.monitor.stall(self.step, constants.STALLED_IF_YOUNG if young else constants.STALLED)
        self.ledger[ADAM].rate = self.monitor.rate
        if self.step >= self.next_probe and not self.disabled:
            self.stall = self.stall or stall
        free = self.mode == "auto" and not self.disabled and self._affords(constants.PROBE_WORK)
        due = free and self.scout.is_due(self.step, self.budget.planned)
        self.scout_due = due and (self.scout.out or not self.monitor.warming_up)

    def on_steps(self, count: int, remedy: str | None) -> None:
        """`remedy` took one of the `count` steps, if it is not None."""
        by_sigmasvd = remedy is not None
        self.step += count
        self.ledger[ADAM].steps += count - by_sigmasvd
        self.ledger[ADAM].work += count - by_sigmasvd
        if remedy:
            self.ledger[remedy].steps += 1
        self.counts.sigmasvd_steps += by_sigmasvd
        self.counts.adam_steps += count - by_sigmasvd
        if self.phase:
            self._charge(self.phase, count)
            self.phase.steps += by_sigmasvd
            self.phase.unchecked_steps += by_sigmasvd

    def on_work(self, work: float) -> None:
        self.counts.extra_work += work
        if self.phase:
            self._charge(self.phase, work)
            self.phase.dearest_step = max(self.phase.dearest_step, 1.5 * work)

    def on_proposal(self, moved: bool, exhausted: bool = False) -> None:
        if self.phase:
            self.phase.unconfirmed_moves += moved
            self.phase.exhausted = exhausted and self.phase.exact
        else:
            self.counts.probes += 1
            self.wait = 0

    def on_probe(self, finding: Finding, work: float, offers: dict[str, Terms]) -> None:
        """Diagnose, and start a phase with the remedies in `offers` or back off. `work` is what the probe cost."""
        self.counts.probes += 1
        stall, self.stall = self.stall, None
        self.next_survey = self.step + min(max(self.step, 10), constants.LONGEST_SURVEY_GAP)
        diagnosis, evidence = diagnose(finding)
        details = {"diagnosis": diagnosis, "subspace": finding.subspace, "loss": finding.loss, "stalled": bool(stall)}
        details |= spectrum_figures(finding.eigenvalues)
        trigger = f"Stalled: {stall}" if stall else "Routine probe"
        self.note("probe", f"{trigger}. {diagnosis.capitalize()}: {evidence}.", **details)
        if stall is None:
            return
        was_faster = self.ledger.best_rate > 2 * self.ledger[ADAM].rate and diagnosis != "near a minimum"
        if self.mode != "auto" or not (diagnosis in PATIENCE or was_faster):
            self._back_off("The probe led to no step", work / constants.IDLE_PROBE_SHARE)
            return
        if diagnosis not in PATIENCE:
            evidence += "; but SigmaSVD's last phase ended faster than Adam is now"
        patience = self._patience(diagnosis) if diagnosis in PATIENCE else PATIENCE["ill-conditioned"]
        rota = Rota(offers)
        remedy = rota.choose(self.ledger, self.work, 0.0, constants.regime(finding.exact).free_trial) or next(
            iter(offers)
        )
        self._begin_phase(
            remedy, finding.exact, patience, rota, f"{diagnosis.capitalize()}: {stall}; {evidence}.", details
        )

    def on_lead(self, lead: Comparison, exact: bool, offers: dict[str, Terms]) -> bool:
        """`lead` compares Adam's weights with the scout's. Returns whether a phase starts from the scout's."""
        scout = self.scout
        assert scout.remedy is not None
        speedup = scout.speedup(lead, self.step, self.ledger[ADAM].rate)
        if speedup < constants.regime(exact).scout_speedup:
            scout.record(lead, self.step, self.budget.planned)
            return False
        why = (
            f"Slow: a scout took a copy of the weights to a loss of {lead.after:.4g} for the work of "
            f"{scout.work - scout.work_at_fork:.0f} Adam steps, while Adam is at {lead.before:.4g}."
        )
        details = {"diagnosis": "slow", "subspace": scout.remedy, "loss": lead.before, "scout_loss": lead.after}
        self._begin_phase(scout.remedy, exact, PATIENCE["ill-conditioned"], Rota(offers), why, details)
        scout.recall()
        return True

    def _begin_phase(
        self, remedy: str, exact: bool, patience: int, rota: Rota, why: str, details: dict[str, Any]
    ) -> None:
        self.phase = Phase(remedy, exact, patience, self.ledger[ADAM].rate, self.work, rota)
        self.stall, self.scout_due, self.scout.out = None, False, False
        self.counts.switches += 1
        self.note("switch_to_sigmasvd", f"{why} The {remedy} steps take over.", **details, remedy=remedy)

    def _affords(self, work: float) -> bool:
        return self.budget.affords(self.counts.extra_work + work, self.step)

    def _charge(self, phase: Phase, work: float) -> None:
        phase.work += work
        self.ledger[phase.remedy].work += work

    def on_rewind(self, comparison: Comparison) -> bool:
        """Whether the phase should start from the first weights with a refitted output bias."""
        if self.phase is None or comparison.gain < -constants.REWIND_TOLERANCE:
            return False
        self.phase.patience = self._patience("flat region")
        reason = (
            f"The first weights with a refitted output bias do as well as the present ones ({comparison.after:.4g} "
            f"against {comparison.before:.4g}). SigmaSVD starts from them, since Adam may have saturated units since."
        )
        self.note("rewind", reason, **comparison.figures)
        return True

    def _patience(self, diagnosis: str) -> int:
        return PATIENCE[diagnosis] * (2 ** min(self.failed_phases, 2) if diagnosis == "flat region" else 1)

    def on_check(self, comparison: Comparison, ending: str | None = None) -> Verdict:
        """Judge the current weights against the last good ones. With `ending`, the guard ends too, for that reason."""
        if self.phase:
            verdict = self._check_phase(self.phase, comparison, ending)
        else:
            verdict = self._check_last(comparison) if ending else self._check_handback(comparison)
        if ending:
            self.handback = None
        return verdict

    def on_fault(self, reason: str, permanent: bool) -> Verdict:
        """Something failed, so Adam goes on from the last weights that are known to be good."""
        self.note("fallback", reason)
        self.stall, self.disabled = None, permanent
        if not self.phase and not permanent:
            self._back_off("The step failed", 0)
        verdict = self._abandon_phase("a step failed")
        if self.handback:
            # Checks that keep failing must not hold Adam's step down.
            self.handback.record(self.step, harmed=False)
        self.next_survey = self.next_probe
        return verdict

    def abandon(self, why: str) -> Verdict:
        """End the guard where no check is possible."""
        verdict, self.handback = self._abandon_phase(why), None
        return verdict

    def release(self, why: str) -> None:
        """End the guard and leave the weights as they are."""
        if self.phase:
            self._end_phase(self.phase, why)
        self.handback = None

    def _abandon_phase(self, why: str) -> Verdict:
        if self.phase is None:
            return "wait"
        verdict: Verdict = "wait"
        if self.phase.unconfirmed_moves:
            verdict = self._roll_back("SigmaSVD's latest steps could not be checked.")
        self._end_phase(self.phase, why)
        return verdict

    def _check_phase(self, phase: Phase, comparison: Comparison, ending: str | None) -> Verdict:
        confirmed, first = phase.confirms(comparison), not phase.confirmed_gain
        harmed, name = comparison.harmed(phase.terms.tolerance), f"{phase.remedy} steps"
        phase.record(comparison, confirmed, harmed)
        self.ledger[phase.remedy].gain += comparison.gain if confirmed else 0.0
        failure, details = phase.failure(), {}
        successor = None if ending else self._successor(phase, failure)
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
            self._end_phase(phase, ending or str(failure), **details)
        elif successor != phase.remedy:
            why = failure or f"the {name} gain {phase.rate:.3%} for the work of one Adam step, which may be beaten"
            self.note("change_remedy", f"The {successor} steps take a turn: {why}.", remedy=successor)
            phase.hand_to(successor)
        return verdict

    def _successor(self, phase: Phase, failure: str | None) -> str | None:
        if not (failure or phase.can_be_compared):
            return phase.remedy
        phase.rota.record(phase.remedy, phase.rate * self.work, not failure, phase.confirmed_gain)
        return phase.rota.choose(self.ledger, self.work, phase.confirmed_gain, phase.free_trial)

    def _end_phase(self, phase: Phase, why: str, **details: Any) -> None:
        self.phase = None
        self.counts.switches += 1
        details |= {"sigmasvd_steps": phase.steps, "work": phase.work, "paid": phase.paid, "remedy": phase.remedy}
        outcome = f"Its {phase.steps} steps, the work of {phase.work:.0f} Adam steps, "
        if phase.confirmed_gain:
            details |= {"loss_before": phase.loss_before, "loss_after": phase.loss_after}
            outcome += f"took the reference loss from {phase.loss_before:.4g} to {phase.loss_after:.4g}"
            self.handback = Handback(self.step, phase.confirmed_gain * phase.regime.noisy)
            self.monitor.restart()
        else:
            outcome += "gained nothing and were not kept"
        self.note("switch_to_adam", f"Back to Adam: {why}. {outcome}.", **details)
        self.ledger.forget_rates()
        self.ledger[phase.remedy].rate = max(phase.rate, 0.0) * phase.paid
        if phase.paid:
            self.wait, self.failed_phases, self.next_probe = 0, 0, self.step + phase.regime.rest
        else:
            self.failed_phases += 1
            self._back_off("The phase did not pay", phase.work / constants.FAILED_PHASE_SHARE)

    def _check_handback(self, comparison: Comparison) -> Verdict:
        assert self.handback is not None
        harmed = comparison.harmed(self.handback.tolerance)
        self.handback.record(self.step, harmed)
        if harmed:
            slower = f"Its step is cut to {self.handback.scale:.3g} of the usual and will grow again"
            return self._roll_back(f"Adam lost ground after SigmaSVD: {comparison}. {slower}.", **comparison.figures)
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

    def _roll_back(self, reason: str, **details: Any) -> Verdict:
        self.counts.rollbacks += 1
        self.note("rollback", f"{reason} The last good weights are restored.", **details)
        return "restore"

    def _back_off(self, why: str, least: float) -> None:
        first = 1 if self.mode == "always" else constants.FIRST_WAIT
        self.wait = max(2 * self.wait, first, math.ceil(least))
        self.next_probe = self.step + self.wait
        self.note("back_off", f"{why}, so the next probe waits {self.wait} steps.", wait=self.wait)
