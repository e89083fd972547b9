"""What the callback keeps in a checkpoint: tensors and plain Python data, so that `weights_only=True` loads it."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from hybrid_opt.callback.engine import Engine, Settings
from hybrid_opt.callback.readings import Readings
from hybrid_opt.callback.snapshot import Snapshot
from hybrid_opt.formats import check_format
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.monitor import Monitor

FORMAT = 1
_PLAIN = ("snapshot", "positions", "first_weights", "first_positions", "epoch_length", "grouped")


@dataclass
class State:
    controller: Controller
    engine: Engine
    readings: Readings = field(default_factory=Readings)
    snapshot: Snapshot | None = None
    # Which of the optimizer's parameters the snapshot and the subspace are for.
    positions: list[int] = field(default_factory=list)
    # The weights at step 0, on the CPU, and the parameters that they are for.
    first_weights: Tensor | None = None
    first_positions: list[int] = field(default_factory=list)
    # Learnt by counting, where the loader has no length.
    epoch_length: float = math.inf
    # Whether small batches are used several at a time. Running out of memory ends that.
    grouped: bool = True

    @classmethod
    def fresh(cls, mode: str, settings: Settings) -> "State":
        return cls(Controller(mode, Monitor(settings.patience)), Engine(settings))

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).state_dict() for name in ("controller", "engine", "readings")}
        return {"format": FORMAT, **parts, **{name: getattr(self, name) for name in _PLAIN}}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], mode: str, settings: Settings) -> "State":
        """The constructor's arguments win over those that the checkpoint was written with."""
        check_format(stored.get("format"), FORMAT, "The HybridOptimization state in this checkpoint")
        controller = Controller.from_state(copy.deepcopy(stored["controller"]))
        state = cls(controller, Engine(settings), Readings(**copy.deepcopy(stored["readings"])))
        vars(state).update({name: stored[name] for name in _PLAIN})
        state.engine.load_state_dict(stored["engine"])
        controller.monitor.patience = settings.patience
        if controller.mode != mode:
            controller.mode = mode
            controller.phase = controller.handback = controller.stall = state.snapshot = None
            controller.next_probe = controller.wait = 0
        return state
