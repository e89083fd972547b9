"""What the validation guard keeps from step to step, and in a checkpoint."""

import math
from dataclasses import dataclass, field

from hybrid_opt.policy.control import Control
from hybrid_opt.policy.witness import Witness
from hybrid_opt.runtime.weights import Snapshot


@dataclass
class Best:
    weights: Snapshot
    value: float
    # Their metric and their training loss when they were kept.
    first_value: float = math.nan
    witness: Witness = field(default_factory=Witness)
    # Whether they are those of the user's own run, at the first switch.
    is_start: bool = False


@dataclass
class ValidationState:
    best: Best | None = None
    control: Control | None = None
    # The steps of the latest check, and of the latest one that found the present weights no worse.
    checked: int = -1
    passed: int = -1
    # The fit's work at the latest switch, and at the next check.
    since: float = 0.0
    next_check: float = 0.0
    # The metric's highest value, and its first one with the training loss then.
    worst: float = -math.inf
    first: tuple[float, float] | None = None
    # The work of one validation, and of all extra ones.
    cost: float = 1.0
    spent: float = 0.0
    overfits: int = 0
    # Whether the training objective has changed. Earlier weights then never come back, and only the control guards.
    objective_moved: bool = False
    # The count and the sum of the parameters that are not trained, when they were first seen.
    frozen: tuple[int, float] | None = None
    # The metric's name and sign, once it is known, and whether one of the user's callbacks logs it.
    metric: tuple[str, int] | None = None
    with_callbacks: bool = False
