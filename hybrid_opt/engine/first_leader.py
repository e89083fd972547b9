"""Who leads first in fast mode, and whether a race can be held at all."""

from dataclasses import dataclass

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.engine.faults import Faults
from hybrid_opt.engine.readings import Readings
from hybrid_opt.engine.real_step import RealStep
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.methods.method import FIRST_ORDER_STEPS, Method
from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.policy.controller import DWELL, TRIAL_COPIES
from hybrid_opt.policy.monitor import VANISHING, WINDOW
from hybrid_opt.policy.switches import AUDITED_STEPS, Switches
from hybrid_opt.runtime.annealing import Annealing
from hybrid_opt.runtime.optimizers import ascends

# In steps, how long the lead waits for gradients that vanish.
_LATEST_LEAD = 2 * WINDOW
# Of the weights: the most memory that a change of leader adds to the user's own step.
_LEAD_COPIES = 5
# As a share of a short plan, how long the first trial waits.
_LONGEST_START = 0.2


@dataclass
class FirstLeader:
    """The user's optimizer takes two steps, which show their update rule. Then rotated steps take fresh weights.

    Trained ones stay with the user's optimizer until a trial says otherwise: a high rate would forget for good.
    """

    switches: Switches
    real_step: RealStep
    faults: Faults
    readings: Readings

    def __post_init__(self) -> None:
        own = self._controller = self.switches.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime

    @property
    def is_due(self) -> bool:
        return self._steering.race is not None and self.switches.guard.state.good is None

    def prepare(self) -> None:
        """With the newest batch in the pool."""
        race, runtime, step = self._steering.race, self._runtime, self._journal.step
        assert race is not None
        is_new = runtime.state.prices.forward is None or runtime.state.annealing is None
        if is_new and (obstacle := self._obstacle()):
            self.faults.step_aside(obstacle)
        elif runtime.state.annealing is None:
            race.start, race.pretrained = step, self._is_trained()
            runtime.state.annealing = Annealing.of(runtime.optimizers.groups, runtime.schedulers)
        elif step >= race.start + AUDITED_STEPS and not race.has_leader and runtime.room < _LEAD_COPIES:
            self.faults.step_aside(f"there is room for {runtime.room} more copies of the weights, not {_LEAD_COPIES}")
        elif step >= race.start + AUDITED_STEPS and not self.real_step.finds_own_copy():
            self.readings.read()
            chosen = self._chosen()
            is_open = not (race.has_leader or race.pretrained or chosen)
            # Faint layers beside a path to the first one, such as a new transformer's queries, hold nothing up.
            vanishing = runtime.ranks.mean_of(self.readings.first_share)[0] < VANISHING
            # Gradients often vanish in the first steps. Where they go on doing so, only curvature will help.
            if is_open and vanishing and step < race.start + _LATEST_LEAD:
                return
            if not race.has_leader and self._controller.allowance.budget.compares:
                self.switches.validation.on_switch(in_race=True)
            if chosen and not race.has_leader:
                self._lead(chosen, "It is your first candidate")
            elif is_open and not vanishing:
                self._lead(self._controller.methods.get(Rotated.name), "The weights are untrained")
            if not race.has_leader and runtime.room < TRIAL_COPIES:
                self.faults.skip_trials(
                    f"there is room for {runtime.room} more copies of the weights, not {TRIAL_COPIES}"
                )
            race.has_leader = self._controller.schedule.due = True
            self.switches.guard.keep()
            self.switches.guard.check_after()

    def _obstacle(self) -> str | None:
        runtime, groups = self._runtime, self._runtime.optimizers.groups
        if any(group.get("lr") is None for group in groups):
            return "the optimizer has no learning rate to set"
        if any(map(ascends, groups)):
            return "some parameters maximize the loss, so a lower one is not always better"
        if runtime.host.compares_layers:
            return (
                "global pruning ranks all layers' weights by size, and faster steps change those sizes, which can "
                "empty a layer; pass use_global_unstructured=False"
            )
        if runtime.may_consume:
            return "training_step may draw from an iterator, which a replay would use up; pass loss_fn"
        if self.real_step.finds_inner_hooks() or runtime.state.objections:
            return "a hook alters the gradients, so a lower loss is not always what is meant"
        return None

    def _is_trained(self) -> bool:
        runtime = self._runtime
        with runtime.evaluator(first_order=True):
            # A pass leaves some weights whole.
            shards.reshard(runtime.model)
            share = trained_share(runtime.model.parameters())
        return runtime.weights.holders.mean_of(share)[0] > 1 / 2

    def _chosen(self) -> Candidate | None:
        """The first candidate, if it has won before or is to have no rival. One that cannot step drops out."""
        methods = self._controller.methods
        for one in methods.candidates:
            if not (one.is_priced or one.name in methods.retired):
                self.faults.try_candidate(one)
        first = next(iter(methods.candidates), None)
        return first if first and first.is_priced and (first.has_won or self._controller.runs_as_told) else None

    def _lead(self, method: Method | None, why: str) -> None:
        controller, runtime, step = self._controller, self._runtime, self._journal.step
        if not (method and method.applies(situation := controller.situation)):
            return
        if not controller.allowance.affords_to_lead(method.begin(situation)):
            reason = f"{self._journal.label(method.name)} steps would cost more than the budget. Pass budget=None."
            self._journal.note("fallback", reason)
            return
        if not controller.allowance.budget.compares:
            self.switches.validation.on_switch(in_race=True)
        # At far too high a rate, a few steps can spoil the first weights.
        first = runtime.state.first
        is_near = first and step <= _LATEST_LEAD and first.positions == runtime.state.positions
        if first and is_near and self.switches.guard.compare(first.weights).gain <= 0:
            runtime.weights.restore(first.weights)
        # Their first step is a shadow's, so that the real step can hold it against the user's update rule.
        arm = method.begin(situation)
        with runtime.weights.swapped(None), runtime.evaluator(first_order=True) as evaluator:
            method.step(arm, evaluator)
            jump = runtime.weights.snapshot()
        runtime.ranks.agree()
        self._steering.begin_with(self._journal, arm, method.learning_rate(arm), why)
        self._steering.jump = jump
        # They fill their memory before any trial, and search any plateau before a probe is paid for.
        controller.schedule.rest = step + round(min(FIRST_ORDER_STEPS, _LONGEST_START * runtime.end))
        controller.stalls.next_probe = step + DWELL
