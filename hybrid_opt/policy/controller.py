"""Which trial is next, within the budget. It knows a method only by its terms."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from hybrid_opt.methods.method import RATE_RATIO, Arm, Situation
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.progress import CLEAR_GAIN, LEAST_GAIN
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.runtime.runtime import Runtime

# The lead that ends a stall where batches differ. Less could be their noise coming to rest.
_STALL_LEAD = 0.1
# A trial in an intervention lasts at least this share of the fit's work, since gains slow down as a run goes on.
_LENGTH_SHARE = 0.02
# Where a tie will do, a trial need only show that there is no harm, and this share of its length does that.
_TIE_LENGTH = 0.5
# Less credit than this buys no trial.
LEAST_TRIAL = 20.0
# After a tie, the winner is left to search for this many steps, or for this share of the fit's so far.
_DWELL, _DWELL_SHARE = 500, 0.2
# A loser waits until the fit's work has doubled, or grown by this factor if the winner has stalled since.
_SOON = 1.25


@dataclass
class Schedule:
    trial: Trial | None = None
    # By challenger, the fit's work when it last lost a trial or the run.
    lost: dict[str, float] = field(default_factory=dict)
    # The step before which no trial begins.
    rest: int = 0
    # Whether something has changed that could call for one, and the fit's work at which to ask anyway.
    due: bool = False
    next_choice: float = 0.0
    # Whether a run that has not stalled gets trials. Nobody asked for those, so a failure only ends them.
    scouting: bool = True
    survey_due: bool = False


@dataclass(frozen=True)
class Challenger:
    arm: Arm
    opening: str | None = None

    @property
    def key(self) -> str:
        """A rate counts by its power of the ratio between those that are tried."""
        return f"{self.opening or ''} {self.arm.method} {round(math.log(self.arm.rate, RATE_RATIO))}".strip()


@dataclass
class Controller:
    schedule: Schedule
    journal: Journal
    stalls: Stalls
    budget: Budget
    steering: Steering
    runtime: Runtime
    methods: Methods
    # Work that is promised elsewhere.
    reserved: float = 0.0

    @property
    def situation(self) -> Situation:
        return self.stalls.situation(self.journal, self.steering.intervention)

    @property
    def left(self) -> float:
        """The work that the cap still allows."""
        return self.budget.left(self.journal.counts.extra_work, self.journal.step) - self.reserved

    def credit(self, situation: Situation, looking: bool = False) -> float:
        """The work that may be spent with no gain to show for it."""
        budget, clock = self.budget, (self.journal.work, self.runtime.step_seconds)
        credits = [budget.for_looking(*clock) if looking or situation.stalled else budget.for_scouting(*clock)]
        if situation.plateau or self._is_plain(situation):
            credits.append(budget.for_plateau(*clock, self.stalls.steps, self._is_plain(situation)))
        return min(max(credits), self.left)

    def _is_plain(self, situation: Situation) -> bool:
        """Whether a stall cannot be the floor that noise sets."""
        return (situation.stalled or situation.plateau) and (situation.unlearnt or self.runtime.problem.exact)

    def next_trial(self, ties_only: bool = False) -> Trial | None:
        """For the challenger that has waited longest among those that apply and can be afforded."""
        situation, work, lost = self.situation, self.journal.work, self.schedule.lost
        self.schedule.next_choice = (1 + _LENGTH_SHARE) * work
        if self.journal.step < self.schedule.rest or not (
            self.schedule.scouting or situation.stalled or situation.intervening
        ):
            return None
        if not ((situation.intervening and situation.plateau) or situation.spent) and not self._affords(
            LEAST_TRIAL, situation, 0.0
        ):
            return None
        failing = situation.spent and not situation.plateau
        resting = {key for key, when in lost.items() if work < (_SOON if failing else 2) * when}
        waiting = [one for one in self._challengers(situation) if one.key not in resting]
        for challenger in sorted(waiting, key=lambda one: lost.get(one.key, 0.0)):
            arm = challenger.arm
            length = max(arm.terms.trial, _LENGTH_SHARE * work * situation.intervening)
            margin = self._margin(arm, situation, length)
            search = situation.plateau and margin < 0
            length *= _TIE_LENGTH if search else 1
            if (margin < 0 or not ties_only) and self._affords(length + search * arm.terms.patience, situation, margin):
                patient = situation.stalled and not search and (challenger.opening or not situation.intervening)
                patience, start = arm.terms.patience if patient else 0.0, self.runtime.weights.snapshot()
                arm = replace(arm, state=copy.deepcopy(arm.state), weights=start)
                return Trial(
                    challenger.key, self.journal.step, arm, start, length, patience, margin, challenger.opening
                )
        return None

    def _challengers(self, situation: Situation) -> Iterator[Challenger]:
        incumbent, applying = self.steering.incumbent, self.methods.applying(situation)
        openings = [method.name for method in applying if method.opens]
        for method in applying:
            if method.name != incumbent.method and not method.opens:
                arm = method.begin(situation)
                yield from (Challenger(arm, opening) for opening in openings if method.can_be_opened)
                rates = method.other_rates(arm, situation) if situation.plateau else []
                yield from (Challenger(replace(arm, rate=rate)) for rate in (arm.rate, *rates))
        for rate in self.methods[incumbent.method].other_rates(incumbent, situation):
            yield Challenger(replace(incumbent, rate=rate))

    def _margin(self, challenger: Arm, situation: Situation, length: float) -> float:
        """A tie goes to whatever can search a plateau, and elsewhere to the user's optimizer."""
        exact = self.runtime.problem.exact
        # Without noise the least gain counts, so long as it would add up over a doubling of the run.
        tie = LEAST_GAIN * (min(length / self.journal.work, 1.0) if exact else 1.0)
        if situation.plateau and challenger.terms.searches:
            # A higher rate adds noise at once and finds the way down later, so here a tie is wide.
            return -_STALL_LEAD
        if situation.plateau and self.steering.incumbent.terms.searches:
            return _STALL_LEAD
        if situation.intervening:
            same = challenger.method == self.steering.incumbent.method
            return -tie if challenger.method == OPTIMIZER else tie * same
        return (LEAST_GAIN if exact else _STALL_LEAD) if situation.stalled else CLEAR_GAIN

    def _affords(self, work: float, situation: Situation, margin: float) -> bool:
        if not situation.intervening:
            return work <= self.credit(situation)
        rivals = self.budget.for_rivals(self.journal.work, self.runtime.step_seconds)
        return work <= self.left and (margin < 0 or work <= rivals)

    def _may_extend(self, trial: Trial) -> bool:
        """A plain stall gets the challenger's whole patience."""
        situation, more = self.situation, trial.next_length - trial.shadow.total
        if trial.length < trial.patience and (situation.unlearnt or self.runtime.problem.exact):
            return more <= self.left
        return self._affords(more, situation, 0.0)

    def advance(self, trial: Trial) -> bool:
        """One batch's worth of the trial. Returns whether the challenger has won."""
        runtime, incumbent, before = self.runtime, self.steering.real_arm, self.journal.work
        verdict = trial.advance(runtime, self.methods, incumbent)
        runtime.take_work()
        runtime.ranks.agree()
        self.charge_trial(self.journal.work - before)
        if verdict == "promising" and self._may_extend(trial):
            trial.extend()
        elif verdict:
            self.journal.trials.append(trial.record(incumbent, verdict == "won"))
            if verdict != "won":
                self.on_result(trial, won=False)
        return verdict == "won"

    def on_real_step(self, steps: int, replayed: float) -> None:
        arm = self.steering.incumbent
        self.journal.counts.extra_work += (added := steps * arm.terms.added)
        if arm.terms.searches:
            self.charge(added)
        if self.schedule.trial:
            self.schedule.trial.on_real_step(self.runtime, arm, steps + added + replayed)

    def on_correction(self, kind: str, ratio: float, work: float) -> None:
        """`work` was counted for replays or for a method, and the clock says that it was `ratio` times as much."""
        self.journal.counts.extra_work += (ratio - 1) * work
        self.charge((ratio - 1) * work)
        if kind == (arm := self.steering.incumbent).method:
            arm.terms = replace(arm.terms, added=ratio * arm.terms.added)
        why = f"By the clock, {kind} steps cost {ratio:.2g} times what was counted. The count is corrected."
        self.journal.note("brake", why, ratio=ratio, work=kind)

    def stop_scouting(self) -> None:
        self.schedule.trial, self.schedule.scouting, self.schedule.survey_due = None, False, False

    def charge(self, work: float) -> None:
        """For a look, a trial or a search."""
        situation = self.situation
        self.budget.unpaid += work * (not situation.intervening or (situation.plateau and not situation.unlearnt))

    def charge_trial(self, work: float) -> None:
        self.charge(work)
        self.budget.rivalry += work * (self.steering.intervention is not None)

    def rest_incumbent(self) -> None:
        """It is about to lose the run."""
        self.schedule.lost[Challenger(self.steering.incumbent).key] = self.journal.work

    def on_result(self, trial: Trial, won: bool) -> None:
        step, work, schedule = self.journal.step, self.journal.work, self.schedule
        schedule.trial, schedule.due = None, True
        if not won:
            # A clear loser waits for one more doubling.
            schedule.lost[trial.key] = work * (2 if trial.result and trial.result.gain < -CLEAR_GAIN else 1)
            return
        self.rest_incumbent()
        if trial.margin < 0:
            # It did not lose, so its turn comes round again.
            schedule.lost[Challenger(self.steering.incumbent).key] /= 2
            schedule.rest = step + max(_DWELL, int(_DWELL_SHARE * step))
