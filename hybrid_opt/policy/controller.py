"""Which trial is next, within the budget. It knows a method only by its terms."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from hybrid_opt.methods.method import RATE_RATIO, Arm, FirstOrder, Situation
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.allowance import Allowance
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.overfitting import DECISIVE_GAIN
from hybrid_opt.policy.progress import CLEAR_GAIN, LEAST_GAIN, gain
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.runtime.runtime import Runtime

# The lead that ends a stall where batches differ. Less could be their noise coming to rest.
STALL_LEAD = 0.1
# A trial in an intervention lasts at least this share of the fit's work, since gains slow down as a run goes on.
_LENGTH_SHARE = 0.02
# Where a tie will do, a trial need only show that there is no harm, and this share of its length does that.
_TIE_LENGTH = 0.5
# A challenger that may need more than this to show a gain, and more than twice the fit so far, goes last.
_LONG_PATIENCE = 1000.0
# Less credit than this buys no trial.
LEAST_TRIAL = 20.0
# After a tie, the winner is left to search for this many steps, or for this share of the fit's so far. From the
# first weights, it gets as many as all of those.
DWELL, _DWELL_SHARE = 500, 0.2
# A loser waits until the fit's work has doubled, or grown by this factor if the winner has stalled since.
_SOON = 1.25
# It waits one doubling more for each halving by which it was behind, up to this many.
_LONGEST_WAIT = 4
# A dear rival is first scored after this share of its trial.
_FIRST_LOOK = 1 / 3
# A result says less about weights whose loss is far lower, so this many clear gains count as a doubling too.
_GAINS_A_DOUBLING = 3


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
    while_healthy: bool = True
    survey_due: bool = False

    def has_rested(self, key: str, work: float, soon: bool) -> bool:
        return work >= (_SOON if soon else 2) * self.lost.get(key, 0.0)

    def put_back(self, key: str, work: float, doublings: int = 0) -> None:
        """Its next trial comes so many doublings later than a loser's usually does."""
        self.lost[key] = work * 2.0**doublings

    def on_clear_gain(self) -> None:
        self.lost = {key: work / 2 ** (1 / _GAINS_A_DOUBLING) for key, work in self.lost.items()}


@dataclass(frozen=True)
class Challenger:
    arm: Arm
    opening: Arm | None = None
    # Failing to beat a healthy run by far says nothing about a stall.
    healthy: bool = False

    @property
    def key(self) -> str:
        """A rate counts by its power of the ratio between those that are tried."""
        methods = [arm.method for arm in (self.opening, self.arm) if arm]
        return " ".join([*methods, str(round(math.log(self.arm.rate, RATE_RATIO))), *["healthy"] * self.healthy])


@dataclass
class Controller:
    schedule: Schedule
    journal: Journal
    stalls: Stalls
    allowance: Allowance
    steering: Steering
    runtime: Runtime
    methods: Methods

    @property
    def situation(self) -> Situation:
        found, monitor = self.stalls.situation(self.journal, self.steering.intervention), self.stalls.monitor
        if self.steering.race and monitor.first_loss is not None:
            return replace(found, converging=gain(monitor.first_loss, self.stalls.loss, monitor.floor) > DECISIVE_GAIN)
        return found

    def next_trial(self, ties_only: bool = False) -> Trial | None:
        """For the challenger that has waited longest among those that apply and can be afforded."""
        situation, schedule, work = self.situation, self.schedule, self.journal.work
        schedule.next_choice = (1 + _LENGTH_SHARE) * work
        wanted = schedule.while_healthy or situation.stalled or situation.intervening
        affordable = self.allowance.affords_trial(LEAST_TRIAL, situation, situation.plateau or situation.spent)
        if self.journal.step < schedule.rest or not (wanted and affordable):
            return None
        soon = situation.spent and not situation.plateau

        def place(one: Challenger) -> tuple[bool, float]:
            return one.arm.terms.patience > max(2 * work, _LONG_PATIENCE), schedule.lost.get(one.key, 0.0)

        healthy = not (situation.stalled or situation.intervening or situation.converging)
        for challenger in sorted((replace(one, healthy=healthy) for one in self._challengers(situation)), key=place):
            rested = schedule.has_rested(challenger.key, work, soon)
            if rested and (trial := self._trial(challenger, situation, ties_only)):
                return trial
        return None

    def _trial(self, challenger: Challenger, situation: Situation, ties_only: bool) -> Trial | None:
        arm, terms = challenger.arm, challenger.arm.terms
        length = max(terms.trial, _LENGTH_SHARE * self.journal.work * situation.intervening)
        margin = self._margin(arm, situation, length)
        search = situation.plateau and margin < 0
        length *= _TIE_LENGTH if search else 1
        if (ties_only and margin >= 0) or not self.allowance.affords_trial(
            length + search * terms.patience, situation, margin < 0
        ):
            return None
        # Only a fresh start needs time: from the optimizer's stall, or from the first weights.
        patient = situation.stalled and (challenger.opening or not (search or situation.intervening))
        patience, start = terms.patience if patient else 0.0, self.runtime.weights.snapshot()
        patience = terms.patience if situation.converging else patience
        if self._is_dear_rival(arm, situation) and not patient:
            length, patience = length * _FIRST_LOOK, length * (1 - _FIRST_LOOK)
        arm = replace(arm, state=copy.deepcopy(arm.state), weights=start)
        pace = self.stalls.monitor.rate * (not situation.intervening)
        return Trial(challenger.key, self.journal.step, arm, start, length, patience, margin, challenger.opening, pace)

    def _is_dear_rival(self, arm: Arm, situation: Situation) -> bool:
        """On mini-batches, a few Newton-type steps show whether the rest of their trial would be wasted."""
        return situation.intervening and not (arm.terms.jitters or situation.plateau or self.runtime.problem.exact)

    def _challengers(self, situation: Situation) -> Iterator[Challenger]:
        """The likeliest first: other methods, then the incumbent's own at other rates."""
        incumbent, applying = self.steering.incumbent, self.methods.applying(situation)
        # A race has its own trials of first-order methods, but none that search a plateau.
        raced = self.steering.race is not None and not (situation.plateau and situation.unlearnt)
        applying = [method for method in applying if not (raced and isinstance(method, FirstOrder))]
        openings = [method.begin(situation) for method in applying if method.opens]
        for method in applying:
            if method.name != incumbent.method and not method.opens:
                arm = method.begin(situation)
                if situation.unlearnt and not arm.terms.jitters:
                    yield from (Challenger(arm, opening) for opening in openings)
                rates = method.other_rates(arm, situation) if situation.plateau else []
                yield from (Challenger(replace(arm, rate=rate)) for rate in (arm.rate, *rates))
        own = self.methods[incumbent.method]
        rates = [] if raced else own.other_rates(incumbent, situation)
        # A search that has moved on from its first rate may be in a basin that no rate leaves.
        if rates and situation.plateau and Challenger(fresh := own.begin(situation)).key != Challenger(incumbent).key:
            yield from (Challenger(replace(fresh, rate=fresh.rate / RATE_RATIO), opening) for opening in openings)
        yield from (Challenger(replace(incumbent, rate=rate)) for rate in rates)

    def _margin(self, challenger: Arm, situation: Situation, length: float) -> float:
        """A tie goes to whatever can search a plateau, and elsewhere to the user's optimizer."""
        exact = self.runtime.problem.exact
        # Without noise the least gain counts, so long as it would add up over a doubling of the run.
        tie = LEAST_GAIN * (min(length / self.journal.work, 1.0) if exact else 1.0)
        if situation.plateau and challenger.terms.searches:
            # A higher rate adds noise at once and finds the way down later, so here a tie is wide.
            return -STALL_LEAD
        if situation.converging:
            return LEAST_GAIN
        if self.steering.race and not (exact or situation.unlearnt):
            # A win ends the race, whose decay has more to gain than a short trial shows.
            return CLEAR_GAIN
        if situation.plateau and self.steering.incumbent.terms.searches:
            return STALL_LEAD
        if challenger.terms.searches and not (exact or self.steering.incumbent.terms.jitters):
            # Beside dear steps it warms up and reuses a few batches. As the real run, it gets a fresh one each step.
            return -STALL_LEAD
        if situation.intervening:
            same = challenger.method == self.steering.incumbent.method
            # A change drops what the incumbent has learnt. Between methods on mini-batches, that is little.
            return -tie if challenger.method == OPTIMIZER else LEAST_GAIN * (same or exact)
        return (LEAST_GAIN if exact else STALL_LEAD) if situation.stalled else CLEAR_GAIN

    def _may_extend(self, trial: Trial) -> bool:
        """A plain stall gets the challenger's whole patience."""
        situation, more = self.situation, trial.next_length - trial.shadow.total
        if trial.length < trial.patience and self._is_dear_rival(trial.challenger, situation):
            return more <= self.allowance.left and trial.result is not None and trial.result.gain > -CLEAR_GAIN
        if trial.length < trial.patience and (situation.unlearnt or self.runtime.problem.exact):
            return more <= self.allowance.left
        searching = trial.margin < 0 and situation.plateau and more <= self.allowance.credit(situation)
        return self.allowance.affords_trial(more, situation, searching)

    def advance(self, trial: Trial) -> bool:
        """One batch's worth of the trial. Returns whether the challenger has won."""
        runtime, incumbent, before = self.runtime, self.steering.real_arm, self.journal.work
        verdict = trial.advance(runtime, self.methods, incumbent)
        runtime.take_work()
        runtime.ranks.agree()
        self.charge(self.journal.work - before, trial=True)
        # A first look is too short to win by.
        if verdict == "won" and trial.length < trial.patience and self._is_dear_rival(trial.challenger, self.situation):
            verdict = "won" if trial.exhausted or (trial.result and trial.result.gain > CLEAR_GAIN) else "promising"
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
        if arm.terms.searches and not self.steering.race:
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

    def leave_healthy_run_alone(self) -> None:
        self.schedule.trial, self.schedule.while_healthy, self.schedule.survey_due = None, False, False

    def charge(self, work: float, trial: bool = False) -> None:
        self.allowance.charge(work, self.situation, trial)

    def rest_incumbent(self, tied: bool = False) -> None:
        """It is about to give up the run. After a tie, its turn comes round sooner."""
        self.schedule.put_back(Challenger(self.steering.incumbent).key, self.journal.work, -tied)

    def on_result(self, trial: Trial, won: bool) -> None:
        step, work, schedule = self.journal.step, self.journal.work, self.schedule
        schedule.trial, schedule.due = None, True
        # On a full batch, a method that is far behind at first may overtake later.
        most = 1 if self.runtime.problem.exact else _LONGEST_WAIT
        behind = 0.0 if won or trial.result is None else -trial.result.gain / CLEAR_GAIN
        schedule.put_back(trial.key, work, int(min(behind, most)) if behind > 0 else 0)
        if won:
            self.rest_incumbent(tied=trial.margin < 0)
        if won and trial.margin < 0:
            schedule.rest = step + max(DWELL, step if trial.opening else int(_DWELL_SHARE * step))
