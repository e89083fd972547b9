"""What a failed replay means for the rest of the fit. Training goes on with the user's optimizer, from good weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from hybrid_opt.engine.containment import Containment, described
from hybrid_opt.engine.override import UpdateOverride
from hybrid_opt.engine.support import SEVERAL_LOSSES, hookless, refusal
from hybrid_opt.errors import (
    NonFiniteError,
    PeerError,
    PeerStoppedError,
    UnsupportedLossError,
    UsageError,
    is_out_of_memory,
    origin_of,
)
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.policy.journal import OFF
from hybrid_opt.policy.switches import Switches
from hybrid_opt.policy.validator import ValidationError
from hybrid_opt.runtime.evaluator import NoLossError
from hybrid_opt.runtime.optimizer_state import beyond_copying
from hybrid_opt.runtime.replay import raised_by_user, raised_in_replay

T = TypeVar("T")

OWN_COPY = "{} keeps its own copy of the weights, which would undo any other step; use a plain optimizer such as Adam"
_SPLIT = "the trained parameters lie on several devices"
_SEVERAL_BACKWARD_CALLS = "training_step calls backward more than once; pass the whole loss as loss_fn"


@dataclass
class Faults:
    """Once `barred`, no method may touch the weights. That is not stored: a resumed run may have been mended."""

    switches: Switches
    override: UpdateOverride
    containment: Containment
    barred: bool = False
    backward_calls: int = 0

    def __post_init__(self) -> None:
        own = self._controller = self.switches.controller
        self._journal, self._runtime, self._steers = own.journal, own.runtime, own.journal.steers
        self._warn = self.containment.warn

    def take_charge(self, obstacle: str | None) -> bool:
        """Returns whether more than watching is possible."""
        optimizers = self._runtime.optimizers
        unhooked = None if obstacle else hookless(optimizers)
        if not (obstacle or unhooked):
            self.override.attach()
        if cause := obstacle or (self._steers and unhooked) or (optimizers.is_split and _SPLIT):
            self.bar(cause)
        return not (self.barred or optimizers.has_lazy_params)

    def contained(self, action: Callable[[], T], second_order: bool = False, replays: bool = True) -> T | None:
        """The user's own errors and Ctrl-C propagate. Anything else gives None, on every rank.

        An action that `replays` the loss has its work counted.
        """
        try:
            with self._runtime.ranks.together():
                return action()
        except (UsageError, PeerStoppedError, Warning):
            raise
        except ValidationError as error:
            self._give_up_validating(error)
        except Exception as error:
            self._recover(error, second_order)
        finally:
            if replays:
                self._runtime.take_work()
        return None

    def optional(self, feature: str, action: Callable[[], T]) -> T | None:
        """Training does not depend on it, so a failure turns only that off, on every rank."""

        def together() -> T:
            with self._runtime.ranks.together():
                return action()

        return self.containment.feature(feature, together)

    def after_backward(self) -> None:
        self.backward_calls += 1
        if self.backward_calls < 2 or self._runtime.host.loss_fn or self.barred or self._journal.mode == OFF:
            return
        if len(self._runtime.optimizers.members) > 1:
            if self._steers and self._journal.step == 0:
                raise refusal(f"{SEVERAL_LOSSES}. Call backward once, on their sum, or pass that as loss_fn")
            self.bar(SEVERAL_LOSSES)
        elif self._runtime.replayable:
            self._runtime.replayable = False
            self._fall_back(_SEVERAL_BACKWARD_CALLS, "for the rest of this fit")

    def _recover(self, error: Exception, second_order: bool) -> None:
        runtime, controller = self._runtime, self._controller
        crowded = is_out_of_memory(error) or "inplace operation" in str(error)
        flags = isinstance(error, NoLossError), isinstance(error, UnsupportedLossError), crowded
        skipped, permanent, crowded = (share > 0 for share in runtime.ranks.mean_of(*flags))
        unasked = self._journal.automatic and not (controller.stalls.reason or controller.steering.is_switched)
        if controller.steering.race and not (second_order or skipped):
            self._recover_in_race(error, crowded)
            return
        if raised_by_user(error) and not (is_out_of_memory(error) or unasked):
            raise error
        self.override.cancel()
        if skipped:
            # `training_step` only asked to skip these batches, so the next ones may do.
            return
        runtime.drop_batches(crowded)
        if unasked:
            controller.leave_healthy_run_alone()
            self.switches.validation.control.stop()
            outlook = "No more are made unless training stalls"
            self._warn(f"A replay of the loss failed: {_cause(error, crowded)}. {outlook}.", error)
        elif permanent or controller.steering.race:
            runtime.second_order, runtime.replayable = False, runtime.replayable and second_order
            self._fall_back(_cause(error, crowded), "for the rest of this fit", error)
        else:
            controller.stalls.back_off(self._journal, None)
            runtime.state.retry_at = controller.stalls.next_routine = controller.stalls.next_probe
            self._fall_back(_cause(error, crowded), "for now, and they will be tried again later", error)

    def _recover_in_race(self, error: Exception, crowded: bool) -> None:
        """A loss may refuse the weights that too high a rate has led to. That only loses the trial."""
        schedule = self._controller.schedule
        if schedule.trial and any(self._runtime.ranks.mean_of(is_out_of_memory(error))):
            self.skip_trials("one ran out of memory")
        elif schedule.trial and schedule.trial.shadow.total and not crowded:
            name = schedule.trial.challenger.method
            reason = f"A trial of {self._journal.label(name)} steps ended with {described(error)}, and is lost."
            self._journal.note("back_off", reason)
            self._controller.on_result(schedule.trial, won=False)
            self._warn(reason, error)
        else:
            self._runtime.drop_batches(crowded)
            self.step_aside(f"a replay of the loss failed: {_cause(error, crowded)}", error)

    def skip_trials(self, cause: str) -> None:
        reason = f"Fast mode holds no more trials, because {cause}. The leader goes on."
        self._runtime.room, self._controller.schedule.trial = 0, None
        self._journal.note("fallback", reason)
        self._warn(reason)

    def follow_candidates(self) -> None:
        """A checkpoint may be from a fit with others."""
        steering, schedule = self._controller.steering, self._controller.schedule
        known, leader = {one.name: one for one in self._controller.methods.candidates}, steering.incumbent
        if (
            schedule.trial
            and schedule.trial.challenger.terms.requested
            and schedule.trial.challenger.method not in known
        ):
            schedule.trial = None
        if leader.method in known:
            leader.unit = known[leader.method].unit
        elif leader.terms.requested:
            self.step_aside(f"its leader, {self._journal.label(leader.method)}, is no longer among the candidates")

    def try_candidate(self, candidate: Candidate) -> None:
        try:
            with self._runtime.ranks.together():
                candidate.price()
            if candidate.name in self._runtime.state.prices.uniform:
                self._warn(f"The candidate {self._journal.label(candidate.name)} steps all of your groups at one rate.")
        except (PeerStoppedError, RuntimeWarning):
            raise
        except Exception as error:
            reason = f"The candidate {self._journal.label(candidate.name)} is left out: it failed with {error!r}."
            self._controller.methods.retired.add(candidate.name)
            self._journal.note("fallback", reason)
            self._warn(reason)

    def step_aside(self, cause: str, error: Exception | None = None, rolls_back: bool = False) -> None:
        """Fast mode does, if it is still racing."""
        if self._controller.steering.race:
            reason = (
                f"Fast mode steps aside, because {cause}. Training goes on as in the default mode, with your schedule."
            )
            self._journal.note("fallback", reason)
            self.switches.step_aside(rolls_back)
            self._warn(reason)
            self.containment.count_as_told(error)

    def _fall_back(self, cause: str, outlook: str, error: Exception | None = None) -> None:
        if not self._runtime.can_replay:
            self.step_aside(f"the loss cannot be replayed: {cause}")
        lost = "Newton-type steps" if self._runtime.can_replay else "replays"
        reason = f"A replay of the loss failed: {cause}. Training goes on without {lost} {outlook}."
        self._journal.note("fallback", reason)
        self.override.cancel()
        self._controller.stalls.assume_baseline()
        self._controller.schedule.trial, self._controller.schedule.due = None, True
        if (present := self._controller.steering.intervention) and (
            present.newton_type or not self._runtime.can_replay
        ):
            self._runtime.drop_batches()
            self.contained(lambda: self.switches.hand_back("a step failed"))
        self._warn(reason, error)

    def tell_if_uncopied(self) -> None:
        """Before other steps are taken."""
        if name := beyond_copying(self._runtime.optimizers):
            self._warn(
                f"{name} may hold state that cannot be copied. So your optimizer is not tried at other rates, nor run "
                "as a control, and a rollback does not reset that state."
            )

    def retire(self, method: str, failure: Exception | None) -> None:
        name = self._journal.label(method)
        reason = (
            f"The {name} steps failed with {failure or 'an error on another rank'!r}. Training goes on without them."
        )
        self._journal.note("fallback", reason)
        self._controller.methods.retired.add(method)
        if self._controller.steering.race:
            self.switches.step_aside(rolls_back=True)
        else:
            self.switches.start_over("a step failed", rolls_back=True)
        self._warn(reason)

    def _give_up_validating(self, error: ValidationError) -> None:
        best = self._controller.steering.intervention and self.switches.validation.best_weights
        self.switches.validation.validator.active = False
        self.bar(f"its steps could not be validated ({error}); pass guard=None to take them unchecked")
        if best:
            self._runtime.weights.restore(best)
            self._journal.note_rollback(
                "The latest steps could not be validated. The last validated weights are restored."
            )

    def bar(self, cause: str) -> None:
        """From here on, only watch."""
        reason, self.barred = f"Only the loss and the gradient norms are watched, because {cause}.", True
        self._journal.note("fallback", reason)
        if self._controller.steering.race:
            self.switches.step_aside(rolls_back=False)
        self._runtime.state.annealing = None
        if self._controller.steering.intervention and self.switches.guard.unchecked:
            self.switches.guard.roll_back("The latest steps could not be checked.")
        self.switches.release("no method can go on")
        self.override.arm(1.0, None, self._controller.steering.incumbent)
        if self._steers:
            self._warn(reason)


def _cause(error: Exception, crowded: bool) -> str:
    if isinstance(error, PeerError | UnsupportedLossError | NonFiniteError):
        return str(error)
    if crowded:
        return repr(error)
    if raised_in_replay(error):
        return f"{error!r}; if training_step cannot be replayed, pass loss_fn"
    return f"{error!r}, in HybridOptimization's own code, {origin_of(error)}, and not in training_step"
