"""watching or scouting → trying → running → standing in → handing back → watching."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from hybrid_opt.policy import constants
from hybrid_opt.policy.constants import PATIENCE
from hybrid_opt.policy.diagnosis import Finding, diagnose, spectrum_figures
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.holdout import Holdout
from hybrid_opt.policy.journal import Verdict
from hybrid_opt.policy.ledger import ADAM
from hybrid_opt.policy.monitor import Window
from hybrid_opt.policy.phase import Phase
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.policy.rota import Rota
from hybrid_opt.policy.stages import Stages
from hybrid_opt.remedies.protocol import Standing, Terms

# A phase is "trying" until a check confirms its first gain.
Stage = Literal["watching", "scouting", "trying", "running", "standing in", "handing back"]


@dataclass(kw_only=True)
class Controller(Stages):
    """Holds no tensors and reads no clock. It knows remedies by name only."""

    stall: str | None = None
    next_survey: int = 0
    # Set once a window, so that a healthy step has one flag to read.
    scout_due: bool = False
    # Whether the blind loss has been asked for, though there may be none.
    glanced: bool = False
    holdout: Holdout = field(default_factory=Holdout)
    next_scout: int = 0

    @property
    def stage(self) -> Stage:
        if self.phase:
            return "running" if self.phase.confirmed_gain else "trying"
        if self.stint or self.handback:
            return "standing in" if self.stint else "handing back"
        return "scouting" if self.scout_due else "watching"

    @property
    def replaying(self) -> bool:
        """Whether batches must be kept."""
        if self.scout_due or self.phase or self.handback or self.examination_due:
            return True
        return (self.stall is not None or self.mode != "auto") and (self.stepping or self.probe_due)

    @property
    def examination_due(self) -> bool:
        return self.inquiry.due is not None and not self.barred and self._affords(constants.PROBE_WORK)

    @property
    def stepping(self) -> bool:
        """Whether a remedy should take the next step."""
        always = self.mode == "always" and not self.disabled and self.step >= self.next_probe
        return always or self.stage in ("trying", "running")

    @property
    def acting(self) -> bool:
        return bool(self.phase or self.stint)

    @property
    def latest_loss(self) -> float:
        """As far as the remedy that is acting knows."""
        return self.stint.best if self.stint else (self.phase and self.phase.loss_after) or math.inf

    @property
    def guarding(self) -> bool:
        """Whether the last good weights must be kept."""
        return bool(self.phase or self.stint or self.handback)

    @property
    def probe_due(self) -> bool:
        surveying = self.mode == "monitor" and self.step >= self.next_survey
        wanted = not (self.disabled or self.phase or self.stint) and (self.stall is not None or surveying)
        return wanted and self._affords(constants.PROBE_WORK)

    @property
    def stalled_unprobed(self) -> bool:
        """Whether there is a stall whose probe has failed."""
        failed = self.disabled or self.step < self.next_probe
        return self.stall is not None and failed and not self.phase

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
        if self.handback:
            return self.handback.scale * (self.handback.vetted or self.disabled)
        return 0.0 if self.phase else 1.0

    @property
    def _at_full_step(self) -> bool:
        return self.handback is None or not self.handback.ramping

    def on_window(self, window: Window) -> Verdict:
        if self.phase or self.mode not in ("auto", "monitor"):
            return "wait"
        verdict: Verdict = "wait"
        if self.stint:
            verdict = self._check_stint(self.stint, window)
        else:
            self.monitor.add(window)
            stall = self._stall()
            if self._at_full_step:
                self.inquiry.on_window(window, self.monitor, self.step)
            if self.step >= self.next_probe:
                self.stall = self.stall or stall
            elif stall and self.step >= self.next_stint and self._at_full_step and not self._starved:
                # The last probe saw a loss that was still falling. It is too soon for another, and none is needed.
                verdict = self._stand_in_on_a_plateau(stall)
        free = self.mode == "auto" and not self.disabled and self._affords(constants.PROBE_WORK)
        due = free and self.step >= self.next_scout and self.scout.is_due(self.step, self.budget.planned)
        ready = (
            self.scout.out or self.scout.rewinds or (self.stint.escaped if self.stint else not self.monitor.warming_up)
        )
        self.scout_due = due and ready
        return verdict

    def _stall(self) -> str | None:
        """Where nothing has been learnt, noise must not hide a stall. Where much has, a young run gets no probe."""
        monitor, young = self.monitor, self.step < constants.YOUNG_STEPS and not self.ledger.best_rate
        learnt = self._learnt(monitor.loss) if monitor.buckets and self.blind_loss is not None else math.nan
        suspicious = learnt < constants.NOTHING_LEARNT or not (self.glanced or self.disabled)
        stall = monitor.stall(self.step, constants.STALLED_IF_YOUNG if young else constants.STALLED, suspicious)
        self.ledger[ADAM].rate = monitor.rate
        return None if young and learnt > constants.MUCH_LEARNT and not self._starved else stall

    @property
    def _starved(self) -> bool:
        """Only a Newton step, or a restart, reaches layers that get no gradient."""
        return self.monitor.vanishing or self.monitor.gradient_norm == 0

    def on_glance(self, blind_loss: float | None, standing: Standing | None) -> None:
        """Two forward passes before a probe, which may show that none is needed."""
        first, self.glanced, self.blind_loss, self.standing = not self.glanced, True, blind_loss, standing
        if first and self.stall:
            self.stall = self._stall()

    def stint_suits(self, loss: float) -> bool:
        """Whether a stall at this loss gets a stint, whatever the curvature."""
        learnt = self._learnt(loss)
        if learnt < constants.NOTHING_LEARNT:
            return not self._starved and self._affords_stint(loss)
        return learnt < constants.MUCH_LEARNT and self.monitor.is_level(self.step) and self._affords_stint(loss)

    def on_steps(self, count: int, remedy: str | None) -> None:
        """`remedy` took one of the `count` steps, if it is not None."""
        own = count - (remedy is not None)
        self.step += count
        self.counts.adam_steps += own
        adam = self.ledger[ADAM]
        adam.steps, adam.work = adam.steps + own, adam.work + own
        if remedy and self.stint and remedy == self.stint.terms.remedy:
            self.counts.extra_work += self.stint.terms.step
            self.ledger[remedy].work += 1 + self.stint.terms.step
        elif remedy:
            self.counts.sigmasvd_steps += 1
        if remedy:
            self.ledger[remedy].steps += 1
        if self.phase:
            self._charge(self.phase, count)
            self.phase.steps += count - own
            self.phase.unchecked_steps += count - own

    def on_brake(self, kind: str, ratio: float, work: float) -> None:
        """`work` was counted for replays or for a stint, and the clock says that it was `ratio` times as much."""
        self.counts.extra_work += (ratio - 1) * work
        if self.stint and kind == self.stint.terms.remedy:
            self.standing = self.stint.terms = replace(self.stint.terms, step=ratio * self.stint.terms.step)
        why = f"By the clock, {kind} steps cost {ratio:.2g} times what was counted. The count is corrected."
        self.note("brake", why, ratio=ratio, work=kind)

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

    def on_noise(self) -> None:
        """Batches have turned out to differ."""
        if self.stall and self.monitor.merely_slow and self.monitor.gradient_norm != 0:
            self.stall, self.monitor.noisy = None, True

    def on_probe(
        self, finding: Finding, work: float, offers: dict[str, Terms], standing: Standing | None = None
    ) -> None:
        """Diagnose, and start a phase with `offers` or a stint with `standing`, or back off. `work` is the probe's."""
        self.counts.probes += 1
        stall, self.stall = self.stall, None
        self.standing, self.blind_loss = standing, finding.blind_loss
        self.next_survey = self.step + min(max(self.step, 10), constants.LONGEST_SURVEY_GAP)
        diagnosis, evidence = diagnose(finding, bool(stall))
        details = {"diagnosis": diagnosis, "subspace": finding.subspace, "loss": finding.loss, "stalled": bool(stall)}
        details |= spectrum_figures(finding.eigenvalues)
        trigger = f"Stalled: {stall}" if stall else "Routine probe"
        self.note("probe", f"{trigger}. {diagnosis.capitalize()}: {evidence}.", **details)
        if stall is None:
            return
        why, stuck = f"{diagnosis.capitalize()}: {stall}; {evidence}", finding.learnt < constants.NOTHING_LEARNT
        if self.stint_suits(finding.loss):
            self._begin_stint(self.monitor.loss, f"{why}.", details)
            return
        was_faster = self.ledger.best_rate > 2 * self.ledger[ADAM].rate and diagnosis != "near a minimum"
        promising = diagnosis in PATIENCE or (diagnosis == "plateau" and stuck and (self._starved or standing is None))
        if self.mode != "auto" or not (promising or was_faster):
            self._back_off("The probe led to no step", work / constants.IDLE_PROBE_SHARE)
            return
        why += "." if promising else "; but SigmaSVD's last phase ended faster than Adam is now."
        rescue = stuck and standing is not None
        # After a rescue, a scout tries the others on a copy.
        rota = Rota(dict([next(iter(offers.items()))]) if rescue else offers)
        remedy = rota.choose(self.ledger, self.work, 0.0, constants.regime(finding.exact).free_trial, 0.0)
        patience = self._patience(diagnosis if diagnosis in PATIENCE else "ill-conditioned")
        phase = Phase(remedy or next(iter(offers)), finding.exact, patience, self.ledger[ADAM].rate, self.work, rota)
        self._switch(replace(phase, rescue=rescue), why, details)

    def on_unprobed_stall(self, standing: Standing | None) -> None:
        """The loss cannot be replayed, so the first window's stands in for that of a model that ignores its inputs."""
        stall, self.stall = self.stall, None
        self.standing, self.blind_loss, self.glanced = standing, self.monitor.first_loss, True
        self.next_probe = max(self.next_probe, 2 * self.step * self.disabled)
        self._stand_in_on_a_plateau(str(stall))

    def _stand_in_on_a_plateau(self, stall: str) -> Verdict:
        loss = self.monitor.loss
        if not (self.monitor.is_level(self.step) and self.stint_suits(loss)):
            return "wait"
        self._begin_stint(loss, f"Plateau: {stall}.", {"diagnosis": "plateau", "loss": loss})
        return "keep"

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
        if self.stint:
            self._end_stint(self.stint, f"a scout has found the {scout.remedy} steps faster", may_restore=False)
        patience = PATIENCE["ill-conditioned"]
        self._switch(
            Phase(scout.remedy, exact, patience, self.ledger[ADAM].rate, self.work, Rota(offers)), why, details
        )
        scout.recall()
        return True

    def _switch(self, phase: Phase, why: str, details: dict[str, Any]) -> None:
        self.stall, self.scout_due, self.scout.out = None, False, False
        self._begin_phase(phase, why, details)

    def _charge(self, phase: Phase, work: float) -> None:
        phase.work += work
        self.ledger[phase.remedy].work += work

    def on_rewind(self, comparison: Comparison, shrinkage: float | None = None) -> bool:
        """Whether the phase should start from the first weights. They were rescaled if the signal had a `shrinkage`."""
        if self.phase is None or comparison.gain < -constants.REWIND_TOLERANCE:
            return False
        self.phase.patience = self._patience("flat region")
        why, details = "Adam may have saturated units since", comparison.figures
        if shrinkage:
            why = f"the signal shrank {shrinkage:.2g} times on its way through their layers, they are rescaled first"
            details |= {"shrinkage": shrinkage}
        reason = (
            f"The first weights, with a refitted output bias, do about as well as the present ones "
            f"({comparison.after:.4g} against {comparison.before:.4g}). SigmaSVD starts from them"
            + (f". Since {why}." if shrinkage else f", since {why}.")
        )
        self.note("rewind", reason, **details)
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
        """Something failed, so Adam goes on from the last weights that are known to be good.

        A stint needs no replay, so a stall still stands.
        """
        self.note("fallback", reason)
        self.disabled = permanent
        if not self.phase and not permanent:
            self._back_off("The step failed", 0)
        verdict = self._abandon_phase("a step failed")
        if self.handback:
            # Checks that keep failing must not hold Adam's step down.
            self.handback.record(self.step, harmed=False)
            self.handback.vetted = True
        self.next_survey = self.next_probe
        return verdict

    def on_stint_fault(self, reason: str) -> None:
        self.note("fallback", reason)
        self.release("a step failed")
        self.blind_work = math.inf

    def on_new_optimizer(self) -> None:
        """Its pace is unknown, and earlier failures say nothing about it."""
        self.monitor.restart()
        self.standing, self.stall, self.monitor.peak_learning_rate = None, None, 0.0
        self.wait, self.next_probe = 0, max(self.step, self.next_scout)

    def bar(self, reason: str) -> Verdict:
        """From here on, only watch."""
        self.note("fallback", reason)
        self.disabled = self.barred = True
        self.scout_due = False
        return self.abandon("no remedy can go on")

    def on_overfitting(self, reason: str, earlier: Handback | None, starts_over: bool, **details: Any) -> None:
        """The weights go back to the best ones, or with `starts_over` to those that the `earlier` handback had."""
        self.holdout.overfits += 1
        self._roll_back(reason, diagnosis="overfitting", all_undone=starts_over, **details)
        self.release("they are overfitting")
        if not self.disabled:
            earlier = earlier and replace(earlier, last_check=self.step, vetted=False)
            self.handback = earlier if starts_over else Handback(self.step, 0.0, vetted=False)
        self.monitor.restart()
        self.ledger.forget_rates()
        self._back_off("Stronger steps are overfitting", constants.OVERFITTING_WAIT * self.step)
        self.stall, self.scout_due, self.next_scout, self.next_stint = None, False, self.next_probe, self.next_probe

    def on_overfitted_end(self, reason: str, **details: Any) -> None:
        self._roll_back(reason, diagnosis="overfitting", **details)

    def abandon(self, why: str) -> Verdict:
        """End the guard where no check is possible."""
        verdict = self._end_stint(self.stint, why) if self.stint else self._abandon_phase(why)
        self.handback = None
        return verdict

    def release(self, why: str) -> None:
        """End the guard and leave the weights as they are."""
        if self.phase:
            self._end_phase(self.phase, why)
        if self.stint:
            self._end_stint(self.stint, why, may_restore=False)
        self.handback = None

    def _abandon_phase(self, why: str) -> Verdict:
        if self.phase is None:
            return "wait"
        verdict: Verdict = "wait"
        if self.phase.unconfirmed_moves:
            verdict = self._roll_back("SigmaSVD's latest steps could not be checked.")
        self._end_phase(self.phase, why)
        return verdict
