"""What the callback keeps in a checkpoint. It is stored as tensors and plain data, which `weights_only=True` loads.

Every later release opens the durable parts whole. The scratch work of a trial under way may be dropped.
"""

from dataclasses import dataclass, field
from typing import Any

import torch

from hybrid_opt.causes.findings import Findings
from hybrid_opt.engine.migrations import migrated, split_weights
from hybrid_opt.engine.readings import Readings
from hybrid_opt.engine.schema import FORMAT, SCHEMA, SCRATCH_FORMAT
from hybrid_opt.formats import is_plain
from hybrid_opt.methods.choice import Choice
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.controller import Schedule
from hybrid_opt.policy.guard import GuardState
from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.monitor import Monitor
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.policy.validation_state import ValidationState
from hybrid_opt.runtime.annealing import decay
from hybrid_opt.runtime.batches import Pool
from hybrid_opt.runtime.optimizers import Optimizers
from hybrid_opt.runtime.runtime import RuntimeState

# By their stored keys.
_PARTS: dict[str, type] = {
    "journal": Journal,
    "stalls": Stalls,
    "budget": Budget,
    "runtime": RuntimeState,
    "schedule": Schedule,
    "steering": Steering,
    "guard": GuardState,
    "validation": ValidationState,
    "findings": Findings,
    "readings": Readings,
}


@dataclass(frozen=True)
class Settings:
    """The constructor's arguments."""

    choice: Choice
    seed: int
    patience: int
    budget: float | None
    compare: bool = False


@dataclass
class State:
    choice: Choice
    journal: Journal
    stalls: Stalls
    budget: Budget
    runtime: RuntimeState
    schedule: Schedule = field(default_factory=Schedule)
    steering: Steering = field(default_factory=Steering)
    guard: GuardState = field(default_factory=GuardState)
    validation: ValidationState = field(default_factory=ValidationState)
    findings: Findings = field(default_factory=Findings)
    readings: Readings = field(default_factory=Readings)

    @classmethod
    def fresh(cls, mode: str, settings: Settings) -> "State":
        runtime = RuntimeState(torch.Generator().manual_seed(settings.seed))
        stalls, budget = Stalls(Monitor(settings.patience)), Budget(settings.budget, compares=settings.compare)
        return cls(settings.choice, Journal(mode), stalls, budget, runtime, steering=Steering.fresh(mode))

    def to_dict(self, with_batches: bool = False) -> dict[str, Any]:
        self.readings.losses = list(self.readings.read())
        parts = {key: SCHEMA.dump(getattr(self, key)) for key in _PARTS}
        scratch = {"format": SCRATCH_FORMAT, "trial": SCHEMA.dump(self.schedule.trial)}
        pool = self.runtime.pool
        if with_batches and pool and is_plain([kept.batch for kept in (*pool.recent, *pool.older)]):
            scratch["pool"] = SCHEMA.dump(pool)
        return {"format": FORMAT, "signature": self.choice.signature, **parts, "scratch": scratch}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], mode: str, settings: Settings) -> "State":
        """The constructor's arguments win over those that the checkpoint was written with."""
        stored = migrated(stored)
        state = cls(settings.choice, **{key: SCHEMA.load(kind, stored[key]) for key, kind in _PARTS.items()})
        if (scratch := stored.get("scratch", {})).get("format") == SCRATCH_FORMAT:
            state.schedule.trial = SCHEMA.load(Trial, scratch["trial"])
            state.runtime.pool = SCHEMA.load(Pool, scratch.get("pool"))
        else:
            state.schedule.due = True
        state.stalls.monitor.patience, state.budget.multiple = settings.patience, settings.budget
        state.budget.compares = settings.compare
        if stored["signature"] != settings.choice.signature:
            state._forget_methods()
        if state.journal.mode != mode:
            state._forget_methods()
            state.journal.mode, state.steering, state.guard = mode, Steering.fresh(mode), GuardState()
            state.runtime.annealing = None
            state.validation = ValidationState(metric=state.validation.metric)
            state.stalls.next_probe = state.stalls.wait = 0
            state.stalls.reason, state.stalls.unprobed = None, False
        return state

    def attach(self, optimizers: Optimizers) -> None:
        """A checkpoint is read before the parameters are known."""
        guard, validation = self.guard, self.validation
        snapshots = [guard.good, guard.live, validation.best.weights if validation.best else None]
        snapshots += [validation.control.arm.weights] if validation.control else []
        for snapshot in filter(None, snapshots):
            split_weights(snapshot, optimizers.at(self.runtime.positions))
        if first := self.runtime.first:
            split_weights(first.weights, optimizers.at(first.positions))

    def forget_optimizer(self, keeps_first_weights: bool) -> None:
        """Its successor's pace is unknown, and earlier failures say nothing about it."""
        old, stalls = self.runtime, self.stalls
        self.runtime = RuntimeState(old.generator, epoch_length=old.epoch_length)
        self.runtime.first, self.schedule = old.first if keeps_first_weights else None, Schedule()
        self.steering = Steering.fresh(self.journal.mode)
        stalls.restart(stalls.loss)
        stalls.monitor.peak_learning_rate, stalls.wait, stalls.next_probe = 0.0, 0, self.journal.step

    def forget_shards(self) -> None:
        """They were cut for another number of ranks. Training goes on from the checkpoint's own weights."""
        self._forget_methods("the weights are now spread over the ranks in another way")
        self.forget_optimizer(keeps_first_weights=False)
        self.forget_weights()

    def forget_weights(self) -> None:
        """All copies of them, once nothing guards them any longer."""
        self.guard, self.validation, self.findings.due = (
            GuardState(),
            ValidationState(metric=self.validation.metric),
            None,
        )

    def _forget_methods(self, why: str = "the callback's arguments have changed") -> None:
        if self.steering.intervention:
            self.steering.hand_back(self.journal, why, self.floor)
            self.validation.control = None
            self.stalls.restart(self.stalls.loss)
        self.steering.incumbent, self.schedule, self.runtime.problem = Steering().incumbent, Schedule(), None

    @property
    def step(self) -> int:
        return self.journal.step

    @property
    def learning_rate(self) -> float | None:
        """Of the latest step's fastest group, where that is not the user's own."""
        if not (annealing := self.runtime.annealing) or self.steering.is_users_own or not self.steering.race:
            return None
        arm = self.steering.incumbent
        return arm.rate * (arm.unit or annealing.unit) * decay(self.step - 1, self.end)

    @property
    def end(self) -> float:
        return self.budget.end

    @property
    def planned(self) -> float:
        return self.budget.planned

    @property
    def length(self) -> float:
        return self.budget.length(self.journal.step)

    @property
    def floor(self) -> float:
        return self.stalls.monitor.floor

    def add_work(self, work: float) -> None:
        self.journal.counts.extra_work += work
