"""The control: the run that the user would have had, as a shadow from the weights at which the fit left it.

It stands still until it is needed. Then it takes two steps on each batch until it has caught up with the fit.
"""

import copy
import math
from bisect import bisect_right
from dataclasses import dataclass, field

from hybrid_opt.methods.method import Arm
from hybrid_opt.methods.optimizer import UserOptimizer
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.validator import Metric, Stoppers
from hybrid_opt.runtime.runtime import Runtime

_CHANGES = ("lead", "trial_won", "confirm")


@dataclass
class Control:
    arm: Arm
    # The step at which the fit left it, and the one that it has reached.
    start: int
    reached: int
    # Its metric at its latest comparison, or at the start.
    value: float
    # As they were at the start.
    handback: Handback | None = None
    stoppers: Stoppers = field(default_factory=list)
    # While it runs, the step of its next comparison.
    until: int | None = None
    # The user's learning rate up to each of these steps.
    rates: list[tuple[int, float]] = field(default_factory=list)
    # Whether it has lost even to a leader that had nothing more to gain.
    is_beaten: bool = False

    @property
    def has_run(self) -> bool:
        return self.reached > self.start

    def promised(self, step: int) -> int:
        """Its steps before the next comparison."""
        return 0 if self.until is None else max(self.until, step) - self.reached

    def note_rate(self, step: int, rate: float) -> None:
        if self.rates and self.rates[-1][1] == rate:
            self.rates.pop()
        self.rates.append((step, rate))

    def note_comparison(self, journal: Journal, metric: Metric, leader: float, recipe: float, returns: bool) -> None:
        """With each way in which it is not the run that the user would have had alone."""
        leader, recipe = metric.sign * leader, metric.sign * recipe
        values = f"{metric.name} is {leader:.4g} for the leader, and {recipe:.4g} for your own recipe, run beside it"
        told = [
            f"At step {journal.step:,}, {values}.",
            f"{'Your recipe' if returns else 'The leader'}'s weights are kept.",
        ]
        if any(one.step < self.start and one.kind in _CHANGES for one in journal.events):
            told.append(f"Your recipe set out from the fit's weights of step {self.start:,}.")
        if self.reached < journal.step:
            told.append(f"Your recipe had only reached step {self.reached:,}.")
        if self.stoppers:
            told.append("Early stopping and any plateau scheduler followed the leader, so alone it may end otherwise.")
        journal.note("compare", " ".join(told), metric=metric.name, leader=leader, recipe=recipe)

    def advance(self, runtime: Runtime, optimizer: UserOptimizer, step: int) -> None:
        """On the newest batch, and on the one before if it is behind."""
        self.rates = self.rates[bisect_right(self.rates, (self.reached, math.inf)) :]
        if not self.has_run:
            # They may lie in a file.
            self.arm.state = copy.deepcopy(self.arm.state)
        now = max(runtime.optimizers.read_rates())
        with runtime.weights.swapped(self.arm.weights), runtime.evaluator(first_order=True) as evaluator:
            for turns in (1, 0) if self.reached < step else (0,):
                # It follows the user's schedule at its own pace.
                then = next((rate for end, rate in self.rates if end > self.reached), now)
                self.arm.rate = (self.handback.scale if self.handback else 1.0) * (then / now if now else 1.0)
                with evaluator.pool.turned(turns):
                    optimizer.step(self.arm, evaluator)
                self.reached += 1
            self.arm.weights = runtime.weights.snapshot()
