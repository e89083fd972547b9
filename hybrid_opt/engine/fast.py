"""Fast mode's part in a batch: it begins the race, runs its trials, and steps aside where they would not be true."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.engine.faults import Faults
from hybrid_opt.engine.real_step import RealStep
from hybrid_opt.methods.method import Arm
from hybrid_opt.methods.optimizer import TERMS
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.race import Race
from hybrid_opt.policy.race_guard import RaceGuard
from hybrid_opt.policy.race_validation import RaceValidation
from hybrid_opt.policy.steering import RaceState
from hybrid_opt.policy.switches import Switches
from hybrid_opt.policy.trial import Trial
from hybrid_opt.runtime.annealing import Annealing
from hybrid_opt.runtime.optimizers import ascends
from hybrid_opt.runtime.weights import Snapshot

# Before any time has passed, the end is far off, but there is one.
_LEAST_SPENT = 1e-6


@dataclass
class FastMode:
    switches: Switches
    real_step: RealStep
    faults: Faults

    def __post_init__(self) -> None:
        own = self._controller = self.switches.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime
        self.guard = RaceGuard(self.switches)
        self.validation = RaceValidation(self.guard)
        self.race = Race(own, self.validation, self.faults.optional)
        self.clock: Callable[[], float | None] = lambda: None

    def read_clock(self) -> None:
        """The share of the steps that is done is taken to be that of `max_time`, so the decay follows the clock."""
        budget = self._controller.allowance.budget
        budget.deadline = math.inf
        if self._steering.race and (spent := self.clock()) is not None:
            budget.deadline = max(self._journal.step, 1) / max(self._runtime.ranks.mean_of(spent)[0], _LEAST_SPENT)

    @property
    def is_due(self) -> bool:
        """Whether it needs this batch. Most steps only step. A few batches stay, to choose the weights at a stop."""
        race, pool, guard = self._steering.race, self._runtime.pool, self.switches.guard
        if race is None:
            return False
        pending = race.overfits or race.suspected is not None or guard.state.good is None or self._steering.jump
        return bool(pending or guard.due or self.goes_first or not (pool and pool.full))

    @property
    def goes_first(self) -> bool:
        """Whether a trial of its own may be next."""
        return self._steering.race is not None and self._journal.step >= self._steering.race.next_choice

    def before_step(self) -> None:
        """With the newest batch in the pool."""
        steering, contained = self._steering, self.faults.contained
        if steering.race and not (self._runtime.state.annealing and self._runtime.state.prices.forward):
            contained(self._begin)
        if steering.race and self.switches.guard.state.good is None:
            contained(self.guard.keep, replays=False)
        if steering.race and steering.race.overfits:
            contained(self.validation.follow_overfitting, replays=False)
        if self._is_free and self.guard.check_due:
            self.real_step.vote_on_failure()
            if steering.race:
                contained(self.guard.check)
        if self._is_free and self.goes_first and steering.race and steering.race.suspected is None:
            self._controller.schedule.trial = contained(self.race.next_trial, replays=False)

    @property
    def _is_free(self) -> bool:
        begun = self._steering.race and self._runtime.state.annealing and self._runtime.pool
        return bool(begun) and not (self._controller.schedule.trial or self._steering.jump)

    def _begin(self) -> None:
        runtime, race = self._runtime, self._steering.race
        assert race is not None
        if obstacle := self._obstacle():
            self.faults.step_aside(obstacle)
            return
        with runtime.evaluator(first_order=True):
            # A pass leaves some weights whole.
            shards.reshard(runtime.model)
            share = trained_share(runtime.model.parameters())
        pretrained = runtime.weights.holders.mean_of(share)[0] > 1 / 2
        if runtime.state.annealing is None:
            race.start, race.pretrained, race.buffers = self._journal.step, pretrained, runtime.weights.buffer_sum()
            runtime.state.annealing = Annealing.of(runtime.optimizers.groups)

    def _obstacle(self) -> str | None:
        runtime, groups = self._runtime, self._runtime.optimizers.groups
        if any(group.get("lr") is None for group in groups):
            return "the optimizer has no learning rate to set"
        if any(map(ascends, groups)):
            return "some parameters maximize the loss, so a lower one is not always better"
        if runtime.may_consume:
            return "training_step may draw from an iterator, which a replay would use up; pass loss_fn"
        if self.real_step.finds_inner_hooks() or runtime.state.objections:
            return "a hook alters the gradients, so a lower loss is not always what is meant"
        return None

    def advance(self, trial: Trial) -> None:
        """One batch's worth of a trial."""
        runtime, incumbent = self._runtime, self._steering.incumbent
        verdict = trial.advance(runtime, self._controller.methods, incumbent)
        runtime.ranks.agree()
        if verdict and self.race.gives_way(trial):
            return
        goes_on = verdict == "promising" and self.race.may_extend(trial)
        won, may_memorize = verdict == "won", True
        if verdict and not won:
            won = self.race.wins_by_a_tie(trial, last=not goes_on)
        if verdict and not won and trial.result and self.race.wins_on_a_plateau(trial):
            # Behind on a plateau, it has memorized nothing, and the metric can only repeat that it is behind.
            won, may_memorize = True, trial.result.gain > 0
        if goes_on and not won:
            trial.halfway = trial.real.weights
            trial.extend()
        elif verdict:
            won = won and not (may_memorize and self.validation.only_memorizes(trial))
            self._journal.trials.append(trial.record(incumbent, won))
            self.race.on_result(trial, won)
            if won:
                self.adopt(trial)

    def adopt(self, trial: Trial) -> None:
        """The next real step leads to the winner's weights, and so shows whether the user's own rules allow them."""
        runtime, arm, guard = self._runtime, trial.challenger, self.switches.guard
        if self.real_step.finds_own_copy() or arm.weights is None or trial.result is None:
            return
        if math.isfinite(trial.result.before):
            self.guard.keep()
        if arm.method == OPTIMIZER:
            runtime.weights.restore(replace(runtime.weights.snapshot(), optimizer=arm.state.moments))
        runtime.weights.restore_statistics(arm.weights)
        won = Arm(OPTIMIZER, TERMS, rate=arm.rate) if arm.method == OPTIMIZER else replace(arm, weights=None)
        if arm.method != self._steering.incumbent.method:
            self._controller.stalls.restart(trial.result.after)
        self._steering.choose(self._journal, won, trial.step, trial.result)
        self._steering.jump, guard.state.mean, guard.state.steps = arm.weights, None, 0

    def after_step(self) -> None:
        if self._steering.race and self.switches.guard.state.good and not self._steering.jump:
            if self.switches.guard.state.mean:
                self.guard.on_step()
            else:
                # The first mean is a copy of the weights, for which there may be no room.
                self.faults.contained(self.guard.on_step, replays=False)
            if self._steering.race and self.validation.validation_due:
                self.faults.contained(self.validation.validate)

    def before_validation(self) -> None:
        if self._steering.race and self.switches.guard.state.good and self.validation.may_be_stopped_unseen:
            self.faults.contained(self.validation.validate)

    @property
    def shown(self) -> Snapshot | None:
        return self.validation.shown if self._steering.race and self.switches.guard.state.good else None

    def settle(self) -> None:
        if self._steering.race and self.switches.guard.state.good:
            self.switches.release_if_overwritten()
        if self._steering.race and self.switches.guard.state.good:
            self.faults.contained(self.validation.settle)

    def follow(self, positions: list[int]) -> None:
        """These are trained from here on. The weights stay as they are, since some may have just been frozen."""
        steering, runtime = self._steering, self._runtime
        if not (race := steering.race):
            return
        self.switches.release("the trainable parameters changed")
        race.track = race.suspected = None
        if set(positions) <= set(runtime.state.positions):
            return
        if not steering.is_users_own:
            self._journal.note("back_off", "More parameters are trained, so the race begins anew.", started_over=True)
        steering.race, steering.incumbent = RaceState(spent=race.spent), Arm(OPTIMIZER, TERMS)
        runtime.state.annealing = None
