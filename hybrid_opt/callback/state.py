"""What the callback keeps in a checkpoint: tensors and plain Python data, so that `weights_only=True` loads it."""

from dataclasses import dataclass, field
from typing import Any

from hybrid_opt.callback.engine import Engine
from hybrid_opt.callback.guard import GuardState
from hybrid_opt.callback.migrations import FORMAT, migrated
from hybrid_opt.callback.readings import Readings
from hybrid_opt.formats import from_plain, to_plain
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.holdout import Holdout
from hybrid_opt.policy.monitor import Monitor
from hybrid_opt.remedies.choice import Choice


@dataclass(frozen=True)
class Settings:
    """The constructor's arguments."""

    choice: Choice
    seed: int
    patience: int
    budget: float | None


@dataclass
class State:
    controller: Controller
    engine: Engine
    readings: Readings = field(default_factory=Readings)
    guard: GuardState = field(default_factory=GuardState)

    @classmethod
    def fresh(cls, mode: str, settings: Settings) -> "State":
        controller = Controller(mode=mode, monitor=Monitor(settings.patience), budget=Budget(settings.budget))
        return cls(controller, Engine(settings.choice, settings.seed))

    def to_dict(self) -> dict[str, Any]:
        parts = {"engine": self.engine.state_dict(), "readings": self.readings.state_dict()}
        return {"format": FORMAT, "controller": to_plain(self.controller), "guard": to_plain(self.guard), **parts}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], mode: str, settings: Settings) -> "State":
        """The constructor's arguments win over those that the checkpoint was written with."""
        stored = migrated(stored)
        controller, guard = from_plain(Controller, stored["controller"]), from_plain(GuardState, stored["guard"])
        engine = Engine(settings.choice, settings.seed)
        engine.load_state_dict(stored["engine"])
        controller.monitor.patience, controller.budget.multiple = settings.patience, settings.budget
        if engine.copy is None:
            controller.scout.recall()
        if controller.mode != mode:
            controller.mode = mode
            controller.phase = controller.stint = controller.handback = controller.stall = guard.snapshot = None
            controller.holdout = Holdout()
            guard.first = guard.validated = guard.reserve = guard.live = None
            controller.next_probe, controller.wait, controller.scout_due, controller.suspended = 0, 0, False, None
        return cls(controller, engine, from_plain(Readings, stored["readings"]), guard)
