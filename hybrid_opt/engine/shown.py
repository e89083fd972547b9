"""The weights that the user's own code is shown: in a validation, in a checkpoint, and after a fault."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.engine.faults import Faults
from hybrid_opt.engine.override import UpdateOverride
from hybrid_opt.engine.state import State
from hybrid_opt.policy.switches import Switches
from hybrid_opt.runtime.weights import Snapshot


@dataclass
class ShownWeights:
    state: State
    switches: Switches
    override: UpdateOverride
    faults: Faults

    def __post_init__(self) -> None:
        self.journal, self.guard, self.validation = self.state.journal, self.switches.guard, self.switches.validation
        self.runtime, self.validator = self.validation.runtime, self.validation.validator
        # The step at which the user's own validation was last shown the present weights.
        self._validated_step: int | None = None

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Shows the best weights in place of an intervention's, if those are worse."""
        if self.switches.unsettled and self.validator.active:
            self.faults.contained(self.switches.before_validation)
        best = self._best_unless_passed(moved=False)
        shown, self.validator.holds_still = best or self._mean, best is not None
        self._validated_step = None if best else self.journal.step
        with self.guard.showing(shown):
            if self.switches.unsettled:
                self.guard.watch()
            yield
            self.guard.is_overwritten()
        self.switches.release_if_overwritten()

    @contextmanager
    def ending_epoch(self) -> Iterator[None]:
        if self.switches.unsettled:
            self.guard.watch()
        yield

    def on_validation(self) -> None:
        if self.validator.active and not math.isnan(value := self.validator.real_value()):
            self.faults.contained(partial(self.validation.on_validation, value))

    @contextmanager
    def saving(self) -> Iterator[None]:
        with self.guard.showing(self._checked_weights()), self.override.muted(), self.runtime.optimizers.with_moments():
            yield

    def leave_checked_weights(self) -> None:
        """Other ranks may be gone, so none is asked."""
        self.runtime.weights.holders = Ranks()
        self.guard.leave(self._checked_weights())

    def _checked_weights(self) -> Snapshot | None:
        """To stand in for the live ones, if those have not been checked."""
        state, moved = self.state, self.override.has_stepped
        if state.guard.live or self.guard.is_overwritten(keep_watching=True):
            # Those in place are on show already, or are another callback's.
            return None
        if state.steering.intervention and (moved or self._validated_step != self.journal.step):
            # They must not be ones that only the intervention has seen: the validated ones, or else the good ones.
            if self.validation.best_weights:
                return self._best_unless_passed(moved) or self._mean
            if moved or self.guard.unchecked:
                return state.guard.good
        return self._mean

    def _best_unless_passed(self, moved: bool) -> Snapshot | None:
        """In an intervention, unless the present weights have just been found no worse."""
        state = self.state.validation
        has_passed = state.passed == self.journal.step and not moved
        return self.validation.best_weights if self.state.steering.intervention and not has_passed else None

    @property
    def _mean(self) -> Snapshot | None:
        """Weights that are not finite are never shown."""
        mean, good = self.guard.mean, self.state.guard.good
        return good if good and not self.runtime.weights.are_finite(mean) else mean

    def give_up(self) -> None:
        """After a fault of unknown reach, only checked weights can be trusted. Ranks agree on those."""
        state, best = self.state, self.validation.best_weights
        self.guard.resume()
        steered = not state.steering.is_users_own or self.runtime.ranks.count > 1
        if steered and (good := best if best and state.steering.intervention else state.guard.good):
            self.runtime.weights.restore(good)
            self.journal.note_rollback("The latest steps could not be checked. The last checked weights are restored.")
