"""Fast mode's choice of the next trial: among first-order methods and their rates, from the first step on."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm
from hybrid_opt.methods.optimizer import TERMS, ShadowState
from hybrid_opt.methods.residual import GaussNewton
from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.optim.rates import USUAL_STEPS
from hybrid_opt.policy.controller import DWELL, STALL_LEAD, Challenger, Controller
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.probes import survey
from hybrid_opt.policy.progress import CLEAR_GAIN, LEAST_GAIN, NOTHING_LEARNT, Comparison, gain
from hybrid_opt.policy.race_validation import RaceValidation
from hybrid_opt.policy.steering import RaceState
from hybrid_opt.policy.trial import Trial
from hybrid_opt.runtime.annealing import DECAY_SHARE, decay
from hybrid_opt.runtime.optimizers import has_stock_step

# A trial's steps: the first share of a short plan, at least the least, and later on the second share of those so far.
_PLAN_SHARE, _LEAST_STEPS, _LATER_SHARE = 0.05, 20, 0.02
# The work of lost trials is held to this share of the steps so far. It may draw ahead by three trials' steps within
# the second share of the plan, and always by one: by two while the user's optimizer leads.
_SHARE, _AHEAD_SHARE = 0.05, 0.1
# By this step, the default policy has had its first trial.
_NEWTON_FIRST = 130
# A loser waits until the race is this many times as old.
_REST = 4
# Over a short stretch a lower rate gains by shedding noise, which the decay will do anyway.
_LOWER_RATE_LEAD = 0.05
# A higher one need only be ahead beyond the batches' noise.
_HIGHER_RATE_LEAD = 1e-6


@dataclass
class Race:
    controller: Controller
    validation: RaceValidation
    # Runs a measurement that the race can do without, given its name. None if it fails.
    optional: Callable[[str, Callable[[], bool]], bool | None]

    def __post_init__(self) -> None:
        own = self.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime

    @property
    def _state(self) -> RaceState:
        assert self._steering.race is not None
        return self._steering.race

    @property
    def _steps(self) -> float:
        short = max(_PLAN_SHARE * self._runtime.end, _LEAST_STEPS)
        return max(min(short, FIRST_ORDER_STEPS), _LATER_SHARE * self._journal.step)

    def next_trial(self) -> Trial | None:
        """For the first challenger that has rested and can be afforded. None begins once the rate is falling."""
        state, step, allowance = self._state, self._journal.step, self.controller.allowance
        planned, end = allowance.budget.planned, allowance.budget.end
        steps, incumbent = self._steps, self._steering.incumbent
        state.next_choice = step + round(steps)
        if self._steering.is_users_own and (annealing := self._runtime.state.annealing):
            # A schedule need not declare its peak.
            annealing.unit = max(annealing.unit, self.controller.stalls.monitor.peak_learning_rate)
        if decay(step, end) < 1 or end - step < 2 * steps:
            return None
        ahead = max(min(3 * steps, _AHEAD_SHARE * end), steps * (1 + (incumbent.method == OPTIMIZER)))
        for arm in self._challengers() if state.spent + steps <= ahead + _SHARE * step else ():
            key, length = Challenger(arm).key, steps * (1 + max(arm.terms.added, incumbent.terms.added))
            rested = step - state.start >= _REST * state.lost.get(key, 0)
            rest_of_fit = arm.terms.added * (planned - step) if planned < math.inf else 0.0
            if rested and length + rest_of_fit <= allowance.left:
                state.next_choice, start = step, self._runtime.weights.snapshot()
                arm = replace(arm, state=copy.deepcopy(arm.state), weights=start)
                # A dearer method starts slowly, so it gets a second look at twice the length.
                slow = arm.terms.added > incumbent.terms.added and not state.pretrained
                return Trial(key, step, arm, start, length, 2 * length * slow, self._margin(arm), raced=True)
        return None

    def _challengers(self) -> Iterator[Arm]:
        """The likeliest first."""
        incumbent, own = self._steering.incumbent, self._optimizer
        factors = (RATE_RATIO, 1 / RATE_RATIO)
        if incumbent.method != OPTIMIZER:
            yield from (replace(incumbent, rate=incumbent.rate * factor) for factor in factors)
            yield from own(1.0)
            return
        (higher, lower), rotated = (own(incumbent.rate * factor) for factor in factors), self._rotated()
        slower = [replace(arm, rate=arm.rate / RATE_RATIO) for arm in rotated]
        yield from (*higher, *lower, *rotated) if self._state.pretrained else (*rotated, *higher, *slower, *lower)

    def _optimizer(self, rate: float) -> list[Arm]:
        """A step of the user's own kind may have side effects, so no copy of it runs."""
        can_copy = all(map(has_stock_step, self._runtime.optimizers.members))
        return [Arm(OPTIMIZER, TERMS, ShadowState(rehearsed=True), rate)] * can_copy

    def _rotated(self) -> list[Arm]:
        """Pretrained weights start from the user's rate: a high one wins a short trial, and forgets for good."""
        methods, state = self.controller.methods, self._state
        method = methods.get(Rotated.name)
        if not (isinstance(method, Rotated) and method.suits) or state.restarted:
            return []
        arm = method.begin_race(self._planned_steps)
        return [replace(arm, rate=min(arm.rate, self._steering.incumbent.rate)) if state.pretrained else arm]

    @property
    def _planned_steps(self) -> float:
        """Before the first step, the clock cannot say how many `max_time` has room for."""
        planned, end = self._runtime.planned, self._runtime.end
        if self._journal.step or end == planned:
            return end
        return planned if planned < math.inf else USUAL_STEPS

    def _margin(self, arm: Arm) -> float:
        incumbent = self._steering.incumbent
        if arm.method == incumbent.method and arm.rate < incumbent.rate:
            return _LOWER_RATE_LEAD
        if arm.method == OPTIMIZER != incumbent.method and not self._state.pretrained:
            # Its far shorter steps shed all of the leader's noise at once, and then gain little.
            return CLEAR_GAIN
        return LEAST_GAIN if self._state.pretrained or arm.method != incumbent.method else _HIGHER_RATE_LEAD

    def gives_way(self, trial: Trial) -> bool:
        """On a full batch of squares, Gauss-Newton steps go first. They end lower from the optimizer's own weights."""
        losses, runtime = trial.real.losses, self._runtime
        same = len(losses) > 1 and math.isclose(min(losses), max(losses), rel_tol=1e-4)
        if not (same and runtime.second_order and self._journal.step < _NEWTON_FIRST < self._half_of_plan):
            return False
        if not self.optional("a search for squares in the loss", self._suits_gauss_newton):
            return False
        self._state.next_choice, self.controller.schedule.trial = _NEWTON_FIRST, None
        return True

    def _suits_gauss_newton(self) -> bool:
        with self._runtime.evaluator() as evaluator:
            problem = survey(self._runtime, evaluator, squares=True, insist=False)
        return (
            problem.exact
            and problem.residual_passes is not None
            and bool(self.controller.methods.get(GaussNewton.name))
        )

    @property
    def _half_of_plan(self) -> float:
        return (1 - DECAY_SHARE) * self._runtime.end

    def may_extend(self, trial: Trial) -> bool:
        """While it has patience, however far behind: Adam is far quicker at first where one direction has the loss."""
        fits = decay(self._journal.step + round(trial.length), self._runtime.end) == 1
        return trial.length < trial.patience and fits and trial.length <= self.controller.allowance.left

    def wins_by_a_tie(self, trial: Trial, last: bool) -> bool:
        """A short trial understates a method that learns its preconditioner, unless there is nothing left to gain."""
        result = self._near_miss(trial)
        tied = result and last and result.gain + 2 * result.error > -LEAST_GAIN and not self._state.pretrained
        return bool(tied) and not self.validation.is_level(trial)

    def wins_on_a_plateau(self, trial: Trial) -> bool:
        """Where nothing has been learnt, all arms tie until one escapes, so no longer trial is needed."""
        return bool(
            self._near_miss(trial) and self.optional("a measure of what has been learnt", self._has_learnt_nothing)
        )

    def _near_miss(self, trial: Trial) -> Comparison | None:
        """The result, if the challenger could search where the incumbent cannot, and is not far behind."""
        result, searches = trial.result, trial.challenger.terms.searches and not self._steering.incumbent.terms.searches
        return result if searches and result and result.gain > -STALL_LEAD and not self._needs_curvature else None

    def _has_learnt_nothing(self) -> bool:
        with self._runtime.evaluator() as evaluator:
            loss, baseline = evaluator.baseline_loss()
        return baseline is not None and gain(baseline, loss, evaluator.floor) < NOTHING_LEARNT

    @property
    def _needs_curvature(self) -> bool:
        monitor = self.controller.stalls.monitor
        return monitor.vanishing or monitor.gradient_norm == 0

    def on_result(self, trial: Trial, won: bool) -> None:
        """The loser rests. Where it has come close, its rate was not too high, so a lower one rests too."""
        state, incumbent, arm = self._state, self._steering.incumbent, trial.challenger
        losers = [incumbent if won else arm]
        close = trial.result is not None and trial.result.gain > -_LOWER_RATE_LEAD
        if not won and close:
            base = incumbent if arm.method == incumbent.method else arm
            losers.append(replace(base, rate=base.rate / RATE_RATIO))
        if won and arm.terms.searches and not (incumbent.terms.searches or self._needs_curvature):
            # It is left to search any plateau before a probe is paid for.
            self.controller.stalls.next_probe = self._journal.step + DWELL
        # The first trial is the price of the mode.
        state.spent += trial.length if state.lost and not won else 0.0
        state.lost |= {Challenger(loser).key: self._journal.step - state.start for loser in losers}
        self.controller.schedule.trial, self.controller.schedule.due = None, True
