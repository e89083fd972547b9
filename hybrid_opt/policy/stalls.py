"""Whether training has stalled, what kind of stall it is, and when to probe it."""

import math
from dataclasses import dataclass

from hybrid_opt.methods.method import Situation
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.monitor import LEVEL, STALLED, Monitor, Window
from hybrid_opt.policy.progress import MUCH_LEARNT, NOTHING_LEARNT, gain
from hybrid_opt.policy.spectrum import CURVED, SADDLES
from hybrid_opt.policy.steering import Intervention

# A younger run cannot spread a probe's cost yet, so it must be level to count as stalled.
_YOUNG_STEPS = 1000
# The wait after a probe doubles from this many steps, in which a stall shows anew.
_FIRST_WAIT = 50
# In "monitor" mode, routine probes come as the run doubles, and at least this often.
_LONGEST_GAP = 1000


@dataclass
class Stalls:
    monitor: Monitor
    # Why the run counts as stalled, as of the latest window, and whether that awaits a probe.
    reason: str | None = None
    unprobed: bool = False
    # The steps spent level since the loss last fell clearly.
    steps: int = 0
    # The latest mean loss, and that of a model that ignores its inputs. There may be none, even once it is `measured`.
    loss: float = math.nan
    baseline_loss: float | None = None
    measured: bool = False
    # What the latest probe found, and whether that is a saddle or a flat region where SigmaSVD has had no trial.
    place: str = ""
    saddle: bool = False
    next_probe: int = 0
    wait: int = 0
    next_routine: int = 0

    @property
    def learnt(self) -> float:
        return math.inf if self.baseline_loss is None else gain(self.baseline_loss, self.loss, self.monitor.floor)

    def on_window(self, window: Window, step: int, intervening: bool) -> None:
        self.monitor.add(window)
        self.loss = self.monitor.loss if self.monitor.buckets else self.loss
        reason = self._reason(step, intervening)
        self.reason = reason or (self.reason if self.unprobed else None)
        # A level that sets in only after a schedule has lowered the rate is the schedule's doing.
        if reason is not None and self.monitor.is_level(step) and (self.steps or not self.monitor.decayed):
            self.steps += window.steps
        # Only curvature reaches layers that get no gradient, so there the first probe does not wait.
        due = step >= self.next_probe or (self.monitor.needs_curvature and not self.measured)
        self.unprobed |= reason is not None and due and not intervening

    def _reason(self, step: int, intervening: bool) -> str | None:
        """Where nothing has been learnt, noise must not hide a stall. Where much has, a young run is left alone."""
        young = step < _YOUNG_STEPS and not intervening
        reason = self.monitor.stall(
            step, LEVEL if young else STALLED, self.learnt < NOTHING_LEARNT or not self.measured
        )
        contented = young and MUCH_LEARNT < self.learnt < math.inf
        return None if contented and not self.monitor.needs_curvature else reason

    def on_survey(self, exact: bool, baseline_loss: float | None, step: int) -> None:
        """What it has found may show that there is no stall."""
        first, self.measured, self.baseline_loss = not self.measured, True, baseline_loss
        self.monitor.noisy = not exact
        if self.reason and (first or (self.monitor.merely_slow and not exact)):
            self.reason = self._reason(step, intervening=False)
            self.unprobed &= self.reason is not None

    def assume_baseline(self) -> None:
        """Where it cannot be measured, the first loss stands in for it."""
        if self.baseline_loss is None:
            self.baseline_loss, self.measured, self.place = self.monitor.first_loss, True, "plateau"

    def on_probe(self, place: str, step: int) -> None:
        self.place, self.saddle = place, place in SADDLES
        self.next_routine = step + min(max(step, 10), _LONGEST_GAP)

    def back_off(self, journal: Journal, why: str | None, least: float = 0.0) -> None:
        """With no `why`, something else follows, and the wait is not worth an event."""
        self.wait = max(2 * self.wait, 1 if journal.mode == "always" else _FIRST_WAIT, math.ceil(least))
        self.next_probe, self.unprobed = journal.step + self.wait, False
        if why:
            journal.note("back_off", f"{why}, so the next probe waits {self.wait} steps.", wait=self.wait)

    def restart(self, loss: float) -> None:
        """Another method has taken over, at about this loss."""
        self.monitor.restart()
        self.reason, self.unprobed, self.loss = None, False, loss

    def situation(self, journal: Journal, present: Intervention | None) -> Situation:
        intervening, searching = present is not None, bool(present and not present.paid)
        monitor, stalled, learnt = self.monitor, self.reason is not None, self.learnt
        # A schedule ends level on purpose.
        meant = monitor.decayed and learnt > NOTHING_LEARNT and not intervening
        return Situation(
            stalled=stalled,
            slow=stalled or monitor.sluggish,
            plateau=learnt < MUCH_LEARNT and (searching or (stalled and not meant)),
            unlearnt=learnt < NOTHING_LEARNT,
            vanishing=monitor.vanishing,
            stationary=monitor.gradient_norm == 0,
            curved=self.place in CURVED,
            saddle=self.saddle,
            intervening=intervening,
            spent=stalled and present is not None and journal.work > 2 * present.level_work,
            peak_rate=monitor.peak_learning_rate,
        )
