"""What may be spent now: the budget's shares, applied to where training stands."""

import math
from dataclasses import dataclass

from hybrid_opt.methods.method import Arm, Situation
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.validation_state import ValidationState
from hybrid_opt.runtime.runtime import Runtime


@dataclass
class Allowance:
    budget: Budget
    journal: Journal
    stalls: Stalls
    validation: ValidationState
    runtime: Runtime

    @property
    def left(self) -> float:
        """The work that the cap still allows, beside what is promised to the control."""
        step, control = self.journal.step, self.validation.control
        return self.budget.left(self.journal.counts.extra_work, step) - (control.promised(step) if control else 0)

    def credit(self, situation: Situation, trouble: bool = False) -> float:
        """The work that may be spent with no gain to show for it."""
        budget, clock = self.budget, (self.journal.work, self.runtime.step_seconds)
        credits = [budget.for_trouble(*clock) if trouble or situation.stalled else budget.for_healthy_run(*clock)]
        if (plain := self.is_plain(situation)) or situation.plateau:
            # A win can save no more steps than the fit has left.
            steps = min(self.stalls.steps, budget.planned - self.journal.step)
            credits.append(budget.for_plateau(*clock, steps, plain))
        if situation.stalled and self.runtime.problem.exact:
            credits.append(budget.for_full_batch())
        if situation.converging:
            credits.append(budget.for_rivals(*clock) - budget.unpaid)
        return min(max(credits), self.left)

    def is_plain(self, situation: Situation) -> bool:
        """Whether there is a stall that cannot be the floor that noise sets."""
        return (situation.stalled or situation.plateau) and (situation.unlearnt or self.runtime.problem.exact)

    def affords_trial(self, work: float, situation: Situation, tie_wins: bool = False) -> bool:
        """A trial that a tie wins is no rival's: it moves a search on, or goes to cheaper steps."""
        if not situation.intervening:
            return work <= self.credit(situation)
        rivals = self.budget.for_rivals(self.journal.work, self.runtime.step_seconds)
        if self.is_plain(situation) and situation.stalled and situation.saddle:
            rivals = max(rivals, self.credit(situation) - self.budget.rivalry)
        return work <= self.left and (tie_wins or work <= rivals)

    def affords_to_race(self, work: float, leader: Arm, is_owed: bool) -> bool:
        """A trial that `is_owed` need only be under the cap."""
        share = math.inf if is_owed else self.budget.for_race(self.journal.step, 1 + leader.terms.added)
        return work <= min(self.left, share + 1) and self.budget.multiple != 0

    def affords_to_lead(self, arm: Arm) -> bool:
        """For the rest of the fit. A budget of 0 asks for a leader with no trials."""
        steps, is_asked_for = self.budget.planned - self.journal.step, arm.terms.requested or self.budget.multiple == 0
        return steps == math.inf or is_asked_for or arm.terms.added * steps <= self.left

    def charge(self, work: float, situation: Situation, trial: bool = False) -> None:
        """For a look, a trial or a search. Where nothing has been learnt, a search costs no progress."""
        may_be_the_floor = situation.plateau and not situation.unlearnt
        if may_be_the_floor or not situation.intervening:
            self.budget.unpaid += work
        self.budget.rivalry += work * (trial and situation.intervening)
