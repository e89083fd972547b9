"""Looks for causes when that is due and can be afforded: at the first batch, in the schedule, and at any trouble."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any

from hybrid_opt.causes.advice import AdviceTrial
from hybrid_opt.causes.catalogue import FAULTS, checked_for, find_causes, has_diverged
from hybrid_opt.causes.cause import EPS, MISTAKES, OF_THE_STEP, STANDARDIZE, WEIGHT_DECAY, Cause, Cure, Doubt
from hybrid_opt.causes.decay import decay_pull, strong_decay
from hybrid_opt.causes.diagnosis import Diagnosis
from hybrid_opt.causes.dry_run import can_dry_run
from hybrid_opt.causes.evidence import Evidence
from hybrid_opt.causes.findings import Findings
from hybrid_opt.causes.inspection import Inspection, inspect_pass
from hybrid_opt.causes.mixing import mixed_rows
from hybrid_opt.causes.schedules import Course, schedule_fault
from hybrid_opt.causes.unheld import is_omitted_layer, loose_causes, omitted_layers
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.vectors import flatten, visiting
from hybrid_opt.curvature.vitals import Vitals
from hybrid_opt.policy.probes import Prober
from hybrid_opt.policy.progress import MUCH_LEARNT, NOTHING_LEARNT
from hybrid_opt.runtime.batches import Kept
from hybrid_opt.runtime.evaluator import Evaluate, Evaluator
from hybrid_opt.runtime.optimizers import rate_of

# The most that a diagnosis has been seen to cost, for each batch that it covers.
_WORK = 20.0
# Decay is worth a trial from this multiple of the gradient's pull, and at a stall from the second.
_STRONG_PULL, _PULL_AT_A_STALL = 0.5, 0.1


@dataclass
class Diagnoses:
    findings: Findings
    prober: Prober

    def __post_init__(self) -> None:
        own = self._controller = self.prober.controller
        self._runtime, self._journal, self._monitor = own.runtime, own.journal, own.stalls.monitor
        # Of the latest diagnosis: whether it had to wait, and the counted seconds of its trials.
        self._waits, self._trial_seconds = False, 0.0
        # A schedule's future is dear to work out, so each is asked about again only as the run doubles.
        self._next_question: dict[Any, int] = {}

    def inspect(self, kept: Kept) -> None:
        """Of every run's first batch. It costs one pass, in the precision and so the memory of a real one."""
        runtime, findings = self._runtime, self.findings
        findings.peak_rate = max(findings.peak_rate, *map(rate_of, runtime.optimizers.groups))
        found = mixed = None
        if not runtime.may_consume:
            with runtime.replay.session([], first_order=True) as evaluate:
                found = self._inspect(evaluate, kept)
                # A loss may gather from all ranks, so all make the same passes.
                if not runtime.ranks.all(not (found and found.may_mix_rows)):
                    mixed = mixed_rows(evaluate, kept, runtime.model, runtime.host.shuffled_rows)
        if found and runtime.optimizers.is_sharded:
            # A pass sees whole copies of the weights, which no optimizer holds.
            found.doubts, found.unheld = [], []
        findings.doubts = not runtime.ranks.all(not (found and (found.doubts or found.unheld)))
        if found:
            attention = [found.attention] if found.attention and self._journal.step <= 1 else []
            findings.unheld = found.checksums
            certain = [*filter(None, [mixed]), *found.certain, *attention]
            findings.on_causes(certain, self._journal.step, found.loss, troubled=False)

    def _inspect(self, evaluate: Evaluate, kept: Kept) -> Inspection | None:
        with usual_kernels():
            return inspect_pass(evaluate, kept, self._runtime.model, set(self._runtime.optimizers.params))

    def check_decay(self) -> None:
        """Once the first gradients have been read."""
        if not (self.findings.doubts or self._runtime.optimizers.has_lazy_params):
            self.findings.doubts = not self._runtime.ranks.all(not self._pull > _STRONG_PULL)

    def check_schedules(self) -> None:
        runtime, findings, step = self._runtime, self.findings, self._journal.step
        findings.peak_rate = max(findings.peak_rate, self._monitor.peak_learning_rate)
        course = Course(step, runtime.planned, runtime.epoch_steps, findings.peak_rate)
        for scheduler, interval in runtime.host.schedules if findings.schedule is None else ():
            if step >= self._next_question.get(id(scheduler), 0):
                findings.schedule, cheap = schedule_fault(scheduler, interval, course)
                self._next_question[id(scheduler)] = step if cheap else step + step // 4
            if findings.schedule:
                return

    @property
    def _pull(self) -> float:
        return decay_pull(self._runtime.optimizers, self._monitor.gradient_norm)

    def make(self) -> list[Vitals]:
        """Returns each layer's figures."""
        runtime = self._runtime
        if not self.prober.probe_due and runtime.may_consume:
            return []
        with runtime.evaluator() as evaluator:
            self._waits = self.findings.due != "doubt" and not self.prober.afford(evaluator, _WORK)
            return [] if self._waits else self._diagnose(evaluator)

    def close(self, made: bool) -> None:
        """After each attempt. Trials of advice must not use up the credit that a rescue needs."""
        runtime, seconds = self._runtime, self._trial_seconds * made
        self.findings.adjourn(self._journal.step, made and self._waits)
        self._controller.charge(max(runtime.take_work() - runtime.in_work(seconds), 0.0))
        self._waits, self._trial_seconds = False, 0.0

    def _diagnose(self, evaluator: Evaluator) -> list[Vitals]:
        controller, findings, monitor = self._controller, self.findings, self._monitor
        trouble = "slow" if findings.due == "routine" and monitor.sluggish else str(findings.due)
        evidence = self._evidence(evaluator, "routine" if trouble == "doubt" else trouble)
        troubled = trouble in ("stalled", "outrun") or has_diverged(evidence)
        unlearnt, allowance = evidence.learnt < NOTHING_LEARNT, controller.allowance
        # Steps that learn nothing are wasted anyway, and a doubt is rare.
        urgent = findings.doubts or (troubled and unlearnt)
        allowed = allowance.left if urgent else allowance.credit(controller.situation, trouble=True)
        trial, routine = AdviceTrial(self._runtime, evaluator, allowed, unlearnt), trouble in ("routine", "doubt")
        searched = findings.doubts or not routine
        mistakes = self._mistakes(evaluator, evidence, trial, troubled) if searched else []
        # Where a mistake is known, a rate that does a little better would only distract from it.
        known, ranks = {cause.name for cause in (*mistakes, *findings.causes)}, self._runtime.ranks
        explained, spoilt = (not ranks.all(known.isdisjoint(names)) for names in (MISTAKES, OF_THE_STEP))
        too_low = not (routine or explained or findings.schedule)
        others = [] if spoilt else find_causes(evidence, None if routine else trial, too_low)
        others = [cause for cause in others if not routine or cause.name in FAULTS]
        ranks.agree()
        recent = monitor.loss if monitor.buckets else evidence.now.loss
        level = min((loss for loss in (recent, findings.opening) if math.isfinite(loss)), default=math.inf)
        if any(cause.advice == STANDARDIZE for cause in others):
            mistakes = [cause for cause in mistakes if cause.advice != STANDARDIZE]
        findings.on_causes([*mistakes, *others], self._journal.step, level, troubled and not spoilt)
        findings.learnt, self._trial_seconds = not unlearnt, trial.seconds
        if not routine:
            findings.ruled_out = self._ruled_out(evidence, not trial.withheld)
        return evidence.now.layers

    def _ruled_out(self, evidence: Evidence, with_trials: bool) -> list[str]:
        unseen = () if can_dry_run(self._runtime.optimizers) else (EPS, WEIGHT_DECAY)
        mistakes = [name for name in MISTAKES if with_trials and name not in unseen]
        return [*mistakes, *["the schedule"] * bool(self._runtime.host.schedules), *checked_for(evidence, with_trials)]

    def _evidence(self, evaluator: Evaluator, trouble: str) -> Evidence:
        runtime, findings, monitor, steering = self._runtime, self.findings, self._monitor, self._controller.steering
        history = Evidence(
            stalled=trouble == "stalled",
            opening=findings.opening,
            peak=findings.peak,
            floor=monitor.floor,
            rate=findings.rate,
            decayed=findings.rate < monitor.peak_learning_rate / 2,
        )
        stepping, first = steering.is_users_own or not steering.race, runtime.first_weights()
        diagnosis = Diagnosis(evaluator, runtime, stepping)
        return diagnosis.evidence(history, flatten(first) if first else None, trouble, self._journal.mode == "monitor")

    def _mistakes(self, evaluator: Evaluator, evidence: Evidence, trial: AdviceTrial, troubled: bool) -> list[Cause]:
        findings, ranks = self.findings, self._runtime.ranks
        # The steps may have wrecked the present weights.
        with visiting(evaluator.params, flatten(first) if (first := self._runtime.first_weights()) else None):
            found = self._inspect(evaluator.evaluate, evaluator.pool.recent[-1]) or Inspection(math.nan)
        # What has moved is updated by the user's own code.
        unmoved = {name for name, checksum in found.checksums.items() if checksum == findings.unheld.get(name)}
        still = [one for one in found.unheld if one.name in unmoved]
        causes, doubts = [*found.certain, *loose_causes(still)], list(found.doubts)
        if omitted := list(filter(is_omitted_layer, still)):
            doubts.append((omitted_layers(omitted), Cure(extra=[one.tensor for one in omitted])))
        least = _PULL_AT_A_STALL if troubled else _STRONG_PULL
        if evidence.learnt < MUCH_LEARNT and can_dry_run(self._runtime.optimizers) and (pull := self._pull) > least:
            doubts.append(strong_decay(self._runtime.optimizers, pull))
        known = {(cause.name, cause.where) for cause in findings.causes}
        doubts = [doubt for doubt in doubts if (doubt[0].name, doubt[0].where) not in known]
        # Ranks see different batches, and can only hold a trial together.
        if ranks.same(zlib.crc32(repr([cause.name for cause, _ in doubts]).encode())):
            causes += filter(None, (self._tested(doubt, trial, troubled and trial.unlearnt) for doubt in doubts))
        findings.tested_rate = findings.rate
        return causes

    @staticmethod
    def _tested(doubt: Doubt, trial: AdviceTrial, on_plateau: bool) -> Cause | None:
        cause, cure = doubt
        result = trial.confirm(cure, from_first=True)
        if result is None and not cure.decays and trial.has_first_weights:
            # Decoupled decay takes longer than a trial to do its harm.
            result = trial.confirm(cure, from_first=False)
        if result is None:
            # No short trial shows anything on a plateau, and that layers are left out is a fact.
            return cause if cure.extra and on_plateau else None
        return replace(cause, evidence=f"{cause.evidence} {result}")
