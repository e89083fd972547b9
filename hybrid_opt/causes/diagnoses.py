"""Makes a diagnosis when one is due and can be afforded."""

import math
from contextlib import suppress
from dataclasses import dataclass

from hybrid_opt.causes.catalogue import FAULTS, find_causes, has_diverged
from hybrid_opt.causes.diagnosis import Diagnosis
from hybrid_opt.causes.evidence import Evidence
from hybrid_opt.causes.findings import Findings
from hybrid_opt.curvature.vectors import flatten
from hybrid_opt.curvature.vitals import Vitals
from hybrid_opt.policy.probes import Prober
from hybrid_opt.policy.progress import NOTHING_LEARNT
from hybrid_opt.runtime.evaluator import Evaluator

# The most that a diagnosis has been seen to cost, for each batch that it covers.
_WORK = 20.0


@dataclass
class Diagnoses:
    findings: Findings
    prober: Prober

    def make(self) -> list[Vitals]:
        """Returns each layer's figures. Training does not depend on it, so a failure only ends this one."""
        controller, layers, waits = self.prober.controller, [], False
        runtime = controller.runtime
        # A replay that nobody asked for must use up no iterator.
        if self.prober.probe_due or runtime.ranks.all(not runtime.replay.may_consume):
            with suppress(Exception), runtime.ranks.together(), runtime.evaluator() as evaluator:
                if not (waits := not self.prober.afford(evaluator, _WORK)):
                    layers = self._diagnose(evaluator)
        self.findings.adjourn(controller.journal.step, waits)
        controller.charge(runtime.take_work())
        return layers

    def _diagnose(self, evaluator: Evaluator) -> list[Vitals]:
        controller, findings = self.prober.controller, self.findings
        runtime, monitor, step = controller.runtime, controller.stalls.monitor, controller.journal.step
        trouble = "slow" if findings.due == "routine" and monitor.sluggish else str(findings.due)
        history = Evidence(
            stalled=trouble == "stalled",
            opening=findings.opening,
            peak=findings.peak,
            floor=monitor.floor,
            rate=findings.rate,
            decayed=findings.rate < monitor.peak_learning_rate / 2,
        )
        stepping = controller.steering.is_users_own or not controller.steering.race
        diagnosis, first = Diagnosis(evaluator, runtime.model, runtime.optimizers, stepping), runtime.first_weights()
        monitored = controller.journal.mode == "monitor"
        evidence = diagnosis.evidence(history, flatten(first) if first else None, trouble, monitored)
        runtime.ranks.agree()
        recent = monitor.loss if monitor.buckets else evidence.now.loss
        levels = [level for level in (recent, findings.opening) if math.isfinite(level)]
        troubled = trouble in ("stalled", "outrun") or has_diverged(evidence)
        causes = [cause for cause in find_causes(evidence) if trouble != "routine" or cause.name in FAULTS]
        findings.on_causes(causes, step, min(levels, default=math.inf), troubled)
        findings.learnt = evidence.learnt > NOTHING_LEARNT
        return evidence.now.layers
