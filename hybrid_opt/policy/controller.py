"""Which trial is next, within the budget. It knows a method only by its terms.

`next_trial` takes the first challenger that applies, has rested and can be afforded. On each batch, `advance` lets the
trial step or score, and then extends or records it. `Switches.adopt` makes a winner the leader.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm, Situation
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.allowance import Allowance
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.margins import margin_for
from hybrid_opt.policy.progress import CLEAR_GAIN, DECISIVE_GAIN, LEAST_GAIN, gain
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.runtime.runtime import Runtime

# After this share of the plan, it is too late for another rate. Candidates need longer for their turns.
_LAST_TRIAL, _LAST_CANDIDATE_TRIAL = 0.5, 0.8
# In a short plan, a race's trials last this share of it, so that its share pays for one in each direction.
_PLAN_SHARE = 0.03
# A trial of a leader's rival lasts at least this share of the fit's work, since gains slow down as a run goes on.
_LENGTH_SHARE = 0.02
# Where a tie will do, a trial need only show that there is no harm, and this share of its length does that.
_TIE_LENGTH = 0.5
# A challenger that may need more than this to show a gain, and more than twice the fit so far, goes last.
_LONG_PATIENCE = 1000.0
# Of the weights: the most memory that a trial adds to the user's own step.
TRIAL_COPIES = 8
# The most by which one trial's rate may exceed the one before, as a power of their usual ratio.
_LONGEST_LEAP = 3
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
    # The step before which no trial begins, and the one until which the winner of a tie is left to search.
    rest: int = 0
    dwell: int = 0
    # Whether something has changed that could call for one, and the fit's work at which to ask anyway.
    due: bool = False
    next_choice: float = 0.0
    # Whether a run that has not stalled gets trials. Nobody asked for those, so a failure only ends them.
    while_healthy: bool = True
    survey_due: bool = False
    # In a race, the rate for the leader's next trial, while it is on its way to a better one.
    next_rate: float | None = None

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
    # Whether it meets the incumbent in a race between first-order steps.
    raced: bool = False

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
        if not (race := self.steering.race):
            return found
        fall = 0.0 if monitor.first_loss is None else gain(monitor.first_loss, self.stalls.loss, monitor.floor)
        share = _LAST_CANDIDATE_TRIAL if self.methods.candidates else _LAST_TRIAL
        return replace(
            found,
            racing=self.journal.step <= share * self.runtime.end,
            pretrained=race.pretrained,
            own_rate=self.steering.incumbent.rate if self.steering.incumbent.method == OPTIMIZER else 1.0,
            converging=fall > DECISIVE_GAIN,
            # At a high rate the loss is level until the decay, unless nothing has been learnt.
            plateau=found.plateau and found.unlearnt,
        )

    @property
    def runs_as_told(self) -> bool:
        """Whether the first candidate is to run, with no trial."""
        return self.allowance.budget.multiple == 0 and bool(self.methods.candidates)

    def next_trial(self) -> Trial | None:
        """For the challenger that has waited longest among those that apply and can be afforded."""
        situation, schedule, work = self.situation, self.schedule, self.journal.work
        schedule.next_choice = (1 + _LENGTH_SHARE) * work
        wanted = schedule.while_healthy or situation.stalled or situation.intervening
        affordable = self.allowance.affords_trial(LEAST_TRIAL, situation, situation.plateau or situation.spent)
        if self.journal.step < schedule.rest or not (situation.racing or (wanted and affordable)):
            return None
        if self.steering.race and (self.runtime.room < TRIAL_COPIES or self.runs_as_told):
            return None
        soon, leader = situation.spent and not situation.plateau, self.steering.incumbent.method

        def place(one: Challenger) -> tuple[bool, float, bool, bool]:
            is_long = one.arm.terms.patience > max(2 * work, _LONG_PATIENCE)
            # In a race, the leader's rate is likelier to be wrong than its method.
            is_later = one.arm.rate != 1 if one.arm.terms.requested else one.raced and one.arm.method != leader
            return is_long, schedule.lost.get(one.key, 0.0), not one.arm.terms.requested, is_later

        for challenger in sorted(self._challengers(situation), key=place):
            make = self._raced_trial if challenger.raced else self._trial
            if schedule.has_rested(challenger.key, work, soon) and (trial := make(challenger, situation)):
                # Known before its copies are made, so that a race that has no room for them loses only its trials.
                schedule.trial = trial if self.steering.race else None
                trial.challenger = replace(trial.challenger, state=copy.deepcopy(trial.challenger.state))
                trial.challenger.weights = trial.start = self.runtime.weights.offloaded()
                return trial
        return None

    def _challengers(self, situation: Situation) -> Iterator[Challenger]:
        """The likeliest first: other methods, then the incumbent's own at other rates."""
        incumbent, applying = self.steering.incumbent, self.methods.applying(situation)
        own, healthy = self.methods[incumbent.method], not (situation.stalled or situation.intervening)

        def entered(arm: Arm, opening: Arm | None = None) -> Challenger:
            raced = situation.racing and arm.terms.jitters and not (situation.plateau and arm.terms.searches)
            return Challenger(arm, opening, healthy and not (raced or situation.converging), raced)

        own_rates = [entered(own.at_rate(incumbent, rate)) for rate in own.other_rates(incumbent, situation)]
        wanted = self.schedule.next_rate
        if wanted and own_rates and situation.racing and (wanted < incumbent.rate or not situation.converging):
            yield Challenger(own.at_rate(incumbent, wanted), raced=True)
        openings = [method.begin(situation) for method in applying if method.opens]
        for method in applying:
            if method.name != incumbent.method and not method.opens:
                arm = method.begin(situation)
                if situation.unlearnt and not arm.terms.jitters:
                    yield from (entered(arm, opening) for opening in openings)
                has_rates = arm.terms.requested or (situation.plateau and arm.terms.searches)
                rates = method.other_rates(arm, situation) if has_rates else []
                if arm.terms.searches and not (has_rates or incumbent.terms.jitters):
                    # Its first rate is only a guess, and dear steps must not keep the run because that was low.
                    rates = [arm.rate * RATE_RATIO]
                yield from (entered(replace(arm, rate=rate)) for rate in (arm.rate, *rates))
        # A search that has moved on from its first rate may be in a basin that no rate leaves.
        searching = own_rates and situation.plateau and incumbent.terms.searches
        if searching and Challenger(fresh := own.begin(situation)).key != Challenger(incumbent).key:
            yield from (entered(replace(fresh, rate=fresh.rate / RATE_RATIO), opening) for opening in openings)
        yield from own_rates

    def _raced_trial(self, challenger: Challenger, situation: Situation) -> Trial | None:
        arm, incumbent, step, end = challenger.arm, self.steering.incumbent, self.journal.step, self.runtime.end
        steps = int(max(min(_PLAN_SHARE * end, FIRST_ORDER_STEPS), LEAST_TRIAL, _LENGTH_SHARE * step))
        length = steps * (1 + max(arm.terms.added, incumbent.terms.added))
        # One trial is always held. Nothing says that the user's rate is about right, so that gets one more.
        requested = {candidate.name for candidate in self.methods.candidates}
        held = sum(trial.arms[1].method not in requested for trial in self.journal.trials)
        is_early = held <= (incumbent.method == OPTIMIZER)
        is_owed = is_early or self._is_owed(challenger.key, arm) or arm.rate == self.schedule.next_rate
        affordable = self.allowance.affords_to_race(length, incumbent, is_owed)
        if not (affordable and self.allowance.affords_to_lead(arm)) or end - step < 2 * steps:
            return None
        return Trial(challenger.key, step, arm, length, margin=self._margin(challenger, situation, length), raced=True)

    def _is_owed(self, key: str, arm: Arm) -> bool:
        """The user has asked for one trial of each candidate at each rate, so those are outside the race's share."""
        return arm.terms.requested and key not in self.schedule.lost

    def _trial(self, challenger: Challenger, situation: Situation) -> Trial | None:
        arm, terms = challenger.arm, challenger.arm.terms
        length = max(terms.trial, _LENGTH_SHARE * self.journal.work * situation.intervening)
        margin = self._margin(challenger, situation, length)
        search = situation.plateau and margin < 0
        # A search is left alone for a while, but not by its rivals once it has stopped gaining.
        if self.journal.step < self.schedule.dwell and (search or not situation.spent):
            return None
        length *= _TIE_LENGTH if search else 1
        if not self.allowance.affords_trial(length + search * terms.patience, situation, margin < 0):
            return None
        # Only a fresh start needs time: from the optimizer's stall, or from the first weights.
        patient = situation.stalled and (challenger.opening or not (search or situation.intervening))
        patience = terms.patience if patient or situation.converging else 0.0
        if self._is_dear_rival(arm, situation) and not patient:
            length, patience = length * _FIRST_LOOK, length * (1 - _FIRST_LOOK)
        pace = self.stalls.monitor.rate * (not situation.intervening)
        return Trial(challenger.key, self.journal.step, arm, length, patience, margin, challenger.opening, pace)

    def _margin(self, challenger: Challenger, situation: Situation, length: float) -> float:
        share, exact = length / self.journal.work, self.runtime.problem.exact
        return margin_for(challenger.arm, self.steering, situation, challenger.raced, exact, share)

    def _is_dear_rival(self, arm: Arm, situation: Situation) -> bool:
        """On mini-batches, a few Newton-type steps show whether the rest of their trial would be wasted."""
        return situation.intervening and not (arm.terms.jitters or situation.plateau or self.runtime.problem.exact)

    def _may_extend(self, trial: Trial) -> bool:
        """A plain stall gets the challenger's whole patience."""
        situation, more = self.situation, trial.next_length - trial.shadow.total
        if trial.length < trial.patience and self._is_dear_rival(trial.challenger, situation):
            return more <= self.allowance.left and trial.result is not None and trial.result.gain > -CLEAR_GAIN
        if trial.length < trial.patience and (situation.unlearnt or self.runtime.problem.exact):
            return more <= self.allowance.left
        searching = trial.margin < 0 and situation.plateau and more <= self.allowance.credit(situation)
        # Where every layer gets a gradient, cheaper steps are waiting to search the plateau.
        may_wait = trial.margin < 0 or situation.vanishing or not situation.plateau
        return may_wait and self.allowance.affords_trial(more, situation, searching)

    def advance(self, trial: Trial, rejects: Callable[[Trial], bool]) -> bool:
        """One batch's worth of the trial. Returns whether the challenger has won, and nothing `rejects` that."""
        runtime, incumbent, before = self.runtime, self.steering.real_arm, self.journal.work
        verdict = trial.advance(runtime, self.methods, incumbent)
        runtime.take_work()
        runtime.ranks.agree()
        self.charge((self.journal.work - before) * (not trial.raced), trial=True)
        # A first look is too short to win by.
        if verdict == "won" and trial.length < trial.patience and self._is_dear_rival(trial.challenger, self.situation):
            verdict = "won" if trial.exhausted or (trial.result and trial.result.gain > CLEAR_GAIN) else "promising"
        # Where nothing has been learnt, the metric shows only chance, and there is nothing to lose.
        verdict = "lost" if verdict == "won" and not self.situation.unlearnt and rejects(trial) else verdict
        if verdict == "promising" and not trial.raced and self._may_extend(trial):
            trial.extend()
        elif verdict:
            self.journal.trials.append(trial.record(self.methods, incumbent, verdict == "won"))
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
        self.stalls.saddle &= trial.challenger.terms.jitters
        # On a full batch, a method that is far behind at first may overtake later.
        most = 1 if self.runtime.problem.exact else _LONGEST_WAIT
        behind = 0.0 if won or trial.result is None else -trial.result.gain / CLEAR_GAIN
        if trial.raced:
            self._on_raced(trial, won)
        schedule.put_back(trial.key, work, trial.raced + (int(min(behind, most)) if behind > 0 else 0))
        if won:
            self.rest_incumbent(tied=trial.margin < 0)
        if won and trial.margin < 0:
            schedule.dwell = step + max(DWELL, step if trial.opening else int(_DWELL_SHARE * step))

    def _on_raced(self, trial: Trial, won: bool) -> None:
        """Nothing says that the user's rate is about right, so the way to a better one is outside the race's share."""
        arm, incumbent, result = trial.challenger, self.steering.incumbent, trial.result
        is_unknown = incumbent.method == OPTIMIZER or self.situation.pretrained
        self.schedule.next_rate = None
        if is_unknown and arm.method == incumbent.method and result:
            # Far too low a rate moves the weights so little that tripling it changes the loss by less than any margin.
            effect, rises = abs(result.gain) + 2 * result.error, arm.rate > incumbent.rate
            if won:
                self.schedule.next_rate = arm.rate * RATE_RATIO ** (1 if rises else -1)
            elif rises and result.gain > 0 and effect < 2 * LEAST_GAIN:
                leap = min(math.ceil(math.log(2 * LEAST_GAIN / effect, RATE_RATIO)), _LONGEST_LEAP)
                self.schedule.next_rate = arm.rate * RATE_RATIO**leap
        if not (self.schedule.next_rate or self._is_owed(trial.key, arm)):
            self.allowance.budget.rivalry += trial.length
