"""The incumbent's step in the real run: prepared before the batch, applied by the override, and counted after it."""

from dataclasses import dataclass
from functools import partial

from hybrid_opt.engine.faults import OWN_COPY, Faults
from hybrid_opt.engine.override import Outcome, UpdateOverride
from hybrid_opt.errors import UnsupportedLossError
from hybrid_opt.methods.method import FirstOrder, Method, NewtonType
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.probes import Prober
from hybrid_opt.policy.switches import Switches
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.runtime import audit
from hybrid_opt.runtime.exemptions import exemption_causes, note_objections, update_exemptions
from hybrid_opt.runtime.optimizers import keeps_weights
from hybrid_opt.runtime.weights import Snapshot, cloned

# In a race, the weights are watched between two steps at this interval. Each look keeps an accelerator waiting.
_WATCH_INTERVAL = 50


@dataclass
class RealStep:
    switches: Switches
    prober: Prober
    override: UpdateOverride
    faults: Faults
    reporter: Reporter

    def __post_init__(self) -> None:
        own = self._controller = self.switches.controller
        self._journal, self._steering, self._runtime = own.journal, own.steering, own.runtime
        self.steers = own.journal.steers
        # Of the step that is under way: what it has cost, and whether the method found nothing more to do.
        self._work, self._exhausted = 0.0, False
        # Whose step the latest one was.
        self.latest = OPTIMIZER

    @property
    def _method(self) -> Method:
        return self._controller.methods[self._steering.incumbent.method]

    def prepare(self) -> None:
        """A Newton-type step is found now, on a replay. Others need the real gradients."""
        runtime = self._runtime
        if self._steering.jump:
            self._propose_jump(self._steering.jump)
        if self.override.pending or not (runtime.can_replay and runtime.second_order and runtime.pool):
            return
        if self._journal.mode == "always":
            self.faults.contained(self._propose_always, second_order=True)
        elif isinstance(self._method, NewtonType):
            self.faults.contained(self._propose, second_order=True)

    def _propose_always(self) -> None:
        controller, counts = self._controller, self._journal.counts
        self.follow_exemptions()
        # The first step has one batch, which cannot show whether batches differ.
        if self._runtime.state.problem is None or counts.probes < 2 or self._steering.incumbent.method == OPTIMIZER:
            self.prober.survey()
            with self._runtime.evaluator() as evaluator:
                evaluator.over(evaluator.pool.fit[-1:]).verify_curvature()
            self._steering.incumbent = controller.methods.sole(controller.situation).begin(controller.situation)
        if counts.sigmasvd_steps > 1 or not (self.finds_own_copy() or self.finds_inner_hooks()):
            self._propose()
            counts.probes, controller.stalls.wait = counts.probes + 1, 0

    def _propose(self) -> None:
        runtime = self._runtime
        self.follow_exemptions()
        runtime.take_work()
        with runtime.weights.swapped(None), runtime.evaluator() as evaluator:
            move = self._method.step(self._steering.incumbent, evaluator)
            targets = dict(zip(free := runtime.free_params, cloned(free), strict=True))
        runtime.ranks.agree()
        # On a full batch, decay that matters is a term of the objective, and any other would only spoil its digits.
        self.override.propose(targets, decays=not runtime.problem.exact)
        self._work, self._exhausted = runtime.take_work(), move.exhausted
        self.reporter.move(move)

    def _propose_jump(self, weights: Snapshot) -> None:
        """To a shadow's weights. It is a step like any other, so it is held against the user's update rule."""
        state = self._runtime.state
        parts = zip(state.positions, self._runtime.weights.params, weights.params, strict=True)
        self.override.propose({p: part.to(p.device) for i, p, part in parts if i not in state.objections}, decays=False)
        self.override.failure = None

    def arm(self) -> None:
        steering, race = self._steering, self._steering.race
        method = self._method if steering.first_order else None
        assert method is None or isinstance(method, FirstOrder)
        watches = bool(race and (steering.jump or (self._journal.step - race.start) % _WATCH_INTERVAL == 0))
        watches &= self._runtime.state.annealing is not None
        self.override.arm(steering.scale, method, steering.incumbent, race is not None, watches)

    def count(self, advanced: int) -> str | None:
        """Returns whose step it was, or None if there was none."""
        runtime, outcome, arm = self._runtime, self.override.collect(), self._steering.incumbent
        steps = max(advanced, outcome.rounds)
        method = arm.method if outcome.replaced else OPTIMIZER
        if outcome.differentiates and self.steers and not self.faults.barred:
            self.faults.bar(
                f"{runtime.optimizers.name} differentiates its gradient, so the weights must stay as they were"
            )
        if not steps:
            return None
        self._journal.count_steps(steps, method, outcome.replaced and isinstance(self._method, NewtonType))
        if self._steering.race and not self._steering.is_users_own:
            self._steering.race.led += steps
        leads = self.switches.guarding and not self._steering.handback
        if self._controller.schedule.trial or (leads and self.switches.guard.state.steps == 0):
            # These make copies of the weights, for which there may be no room.
            self.faults.contained(partial(self._note_step, steps, leads), replays=False)
        elif leads:
            self._note_step(steps, leads)
        if self._steering.race and (cause := next(iter(outcome.objections.values()), None)):
            # Earlier steps may have moved what the user holds still. What they project is in order by now.
            undoes = cause in (audit.ALTERED, audit.MASKED_STEP)
            self.faults.step_aside(
                f"a trial would not keep to your update rule: for some weights, {cause}", None, undoes
            )
        elif self._steering.race and self._steering.jump and outcome.replaced and self._steering.first_order:
            # They would be stale if the optimizer returned, and take twice the weights' memory.
            runtime.optimizers.forget_moments()
        if self.override.pending or outcome.objections or outcome.uneven:
            self.override.cancel()
            self._heed(outcome)
        # A step that was skipped leaves the jump still to make.
        self._steering.jump, self.latest = None if outcome.replaced else self._steering.jump, method
        return method

    def _note_step(self, steps: int, leads: bool) -> None:
        self._controller.on_real_step(steps, self._work)
        if leads:
            self.switches.guard.on_step()

    def review(self) -> None:
        """End an intervention that can go no further."""
        controller, work, exhausted = self._controller, self._work, self._exhausted
        self._work, self._exhausted = 0.0, False
        if not self._steering.intervention:
            return
        if exhausted:
            controller.schedule.lost.clear()
            self.faults.contained(lambda: self.switches.hand_back("they find no lower loss"))
        # The next step may cost twice as much as this one.
        elif controller.allowance.left < 2 * max(work, 1.0):
            total, pays = (
                controller.allowance.budget.total,
                not controller.situation.stalled and self._steering.intervention.paid,
            )
            why = f"the budget of {total:,.0f} steps' work is used up" + ", though they still paid" * pays
            self.faults.contained(lambda: self.switches.hand_back(why, budget=total, still_paid=pays))

    def _heed(self, outcome: Outcome) -> None:
        if note_objections(self._runtime, outcome.objections) and self._steering.intervention and not outcome.replaced:
            # Where gradients were zero, earlier steps may have moved what the user holds still.
            self.switches.start_over("your hooks do not allow some of them", rolls_back=self._steering.jump is None)
        if outcome.uneven and not self.faults.barred and not self._runtime.host.scaler:
            self.faults.bar("the optimizers do not all step on the same batches")

    def vote_on_failure(self) -> None:
        """Of a first-order step. The ranks' weights may differ by now."""
        if not self._steering.first_order:
            return
        failure, self.override.failure = self.override.failure, None
        if not self._runtime.ranks.all(failure is None):
            self.faults.retire(self._steering.incumbent.method, failure)

    def admit_trial(self) -> bool:
        """Before a shadow's first step, learn what it must leave alone."""
        self.follow_exemptions()
        if not self._steering.intervention and self.finds_inner_hooks():
            self.follow_exemptions()
        self._controller.charge(self._runtime.take_work(), trial=True)
        return self._controller.schedule.trial is not None

    def follow_exemptions(self) -> None:
        runtime, controller = self._runtime, self._controller
        if not (self.steers and runtime.second_order):
            return
        if (causes := exemption_causes(runtime)) and len(causes) == len(runtime.state.positions):
            raise UnsupportedLossError(f"all weights would have to be left alone, since {next(iter(causes.values()))}")
        if list(causes) == runtime.state.exempt:
            return
        for named, cause in update_exemptions(runtime):
            self._journal.note(
                "exempt", f"Each Newton-type step leaves {named} alone, since {cause}.", parameters=named
            )
        # What was learnt of the old vector of parameters is void.
        if (trial := controller.schedule.trial) and trial.shadow.total:
            controller.schedule.trial = None
        if isinstance(self._method, NewtonType):
            self._steering.incumbent = self._method.begin(controller.situation)

    def finds_inner_hooks(self) -> bool:
        # FSDP's own hooks could not be told from the user's.
        if self._runtime.optimizers.is_sharded:
            return False
        with self._runtime.evaluator(first_order=True) as evaluator:
            if not evaluator.meets_hooks(self._runtime.model):
                return False
        with self._runtime.evaluator() as evaluator:
            found = zip(self._runtime.free_params, evaluator.hooked(self._runtime.model), strict=False)
        return note_objections(self._runtime, {param: audit.ALTERED for param, hooked in found if hooked})

    def finds_own_copy(self) -> bool:
        """Asked before a method's first steps: an optimizer's copy of the weights may not exist before its own."""
        if keeper := next(filter(keeps_weights, self._runtime.optimizers.members), None):
            self.faults.bar(OWN_COPY.format(type(keeper).__name__))
        else:
            self.faults.tell_if_uncopied()
        return keeper is not None
