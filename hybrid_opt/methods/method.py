"""What a method is: a way to step, with its cost and its typed state. Work is in steps of the user's optimizer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import assign
from hybrid_opt.methods.choice import Choice
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.runtime.optimizer_state import OptimizerState
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot

# Steps from gradients need about this many to fill their memory and to average out the batches' noise.
FIRST_ORDER_STEPS = 45
# Between the rates that are tried. Nearer ones could not be told apart in a short trial.
RATE_RATIO = 3.0
# Cheap iterations are taken many at a time, to spread the cost of the Trainer's own step. Ctrl-C waits for all of them.
_STRIDE_PASSES, _STRIDE_SECONDS = 96.0, 1.0


@dataclass(frozen=True)
class Situation:
    """Where training stands, as the monitor and the latest probe see it."""

    stalled: bool = False
    # Whether doubling the run would gain less than a healthy run does. A stalled run is slow too.
    slow: bool = False
    # Whether it has stalled at a loss not far below that of a model that ignores its inputs.
    plateau: bool = False
    # Whether it is hardly below that at all.
    unlearnt: bool = False
    # Whether some layers get next to no gradient, and whether none gets any.
    vanishing: bool = False
    stationary: bool = False
    # Whether the probe found a saddle, a flat region or an ill-conditioned valley.
    curved: bool = False
    # Whether it is one of the first two, and SigmaSVD has had no trial there.
    saddle: bool = False
    # Whether another method than the user's optimizer is stepping.
    intervening: bool = False
    # Whether that method has stalled too, with no clear gain while the fit's work has doubled.
    spent: bool = False
    # Whether first-order methods and their rates are raced, and whether on weights that were trained before.
    racing: bool = False
    pretrained: bool = False
    # The multiple of its own rate at which the user's optimizer leads, if it does.
    own_rate: float = 1.0
    # In a race, whether the loss has fallen so far that no noise seems to hold it up.
    converging: bool = False
    # The highest learning rate so far.
    peak_rate: float = 0.0


@dataclass(frozen=True)
class Terms:
    """All that the policy knows of a method."""

    # The work before its steps can be judged.
    trial: float
    # The work that it may need to show a first gain at a stall, which is often left slowly and then all at once.
    patience: float = 0.0
    # What a step adds to the optimizer's own, where that is not counted as it goes.
    added: float = 0.0
    # The rise of the loss, as a logarithm, that is part of its normal course.
    tolerance: float = 0.1
    # Whether its weights jitter with the batches, so that their average should be judged.
    jitters: bool = False
    # Whether it is cheap enough to search a plateau with no gain to show.
    searches: bool = False
    # Whether the user has asked for its trials.
    requested: bool = False


@dataclass
class Arm:
    """A method under way. `rate` multiplies its `unit`, or else the user's learning rate.

    Only a shadow has `weights` of its own. `rest` is its state of the user's optimizer, for what it does not step.
    """

    method: str
    terms: Terms
    state: Any = None
    rate: float = 1.0
    weights: Snapshot | None = None
    unit: float | None = None
    rest: OptimizerState = field(default_factory=list)


@dataclass(frozen=True)
class Curvature:
    """One coarse model's spectrum. `negativity` is −λmin / max|λ| in the scaling that the step uses."""

    loss: float
    eigenvalues: list[float]
    negativity: float
    decrement: float


@dataclass(frozen=True)
class Move:
    """Of one step. `size` is the t of a line search, or 1, and `norm` the step's length where it was measured.

    `exhausted` says that another step from here would find nothing.
    """

    size: float = 1.0
    norm: float | None = None
    curvature: Curvature | None = None
    exhausted: bool = False
    details: dict[str, float] = field(default_factory=dict)


class Method(ABC):
    """It keeps nothing between steps: an arm's state and the runtime's generator are all that a step depends on."""

    name: str
    # In text for people, as in "SigmaSVD steps".
    label: str
    # The stored keys of its state's classes, as `formats.Schema` takes them. The state's own class comes first.
    schema: ClassVar[dict[type, str]] = {}
    # Whether it only takes the first step of another method's trial.
    opens = False

    def __init__(self, runtime: Runtime, choice: Choice) -> None:
        self.runtime, self.choice = runtime, choice

    @abstractmethod
    def applies(self, situation: Situation) -> bool:
        """Whether it is worth a trial."""

    def is_first_choice(self, situation: Situation) -> bool:
        """Whether its trial should come before those of methods that are listed earlier."""
        return False

    @abstractmethod
    def begin(self, situation: Situation) -> Arm: ...

    @abstractmethod
    def step(self, arm: Arm, evaluator: Evaluator) -> Move:
        """Moves the weights in place, and charges its cost to the evaluator."""

    def retreat(self, arm: Arm) -> None:  # noqa: B027
        """Its steps were undone, so it should take more careful ones."""

    def learning_rate(self, arm: Arm) -> float | None:
        """Of its fastest group, as it could be typed in. In fast mode, it is the one before the decay."""
        return None

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        """Those that are worth a trial beside the arm's own, the likeliest first."""
        return []

    def at_rate(self, arm: Arm, rate: float) -> Arm:
        """A challenger that goes on from the real run's arm."""
        return replace(arm, rate=rate)


class FirstOrder(Method):
    """It needs only gradients, so in the real run it takes those of the real step, and replays nothing."""

    def learning_rate(self, arm: Arm) -> float | None:
        return arm.rate * (arm.unit or self.runtime.learning_rate) or None

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        """Once the data are fitted, a higher rate goes on winning by growing the outputs, until the run blows up."""
        higher = [] if situation.converging else [arm.rate * RATE_RATIO]
        return [*higher, arm.rate / RATE_RATIO] if situation.racing else []

    def positions(self, optimizer: Optimizer) -> list[int]:
        """Of this optimizer's parameters that it steps in the real run. The rest are left to the optimizer."""
        if self.runtime.optimizers.members == [optimizer]:
            return self.runtime.state.positions
        entries = self.runtime.optimizers.entries()
        return [position for position in self.runtime.state.positions if entries[position][2] is optimizer]

    @abstractmethod
    def update(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        """Moves the parameters at these positions in place."""

    def update_unless(self, overflow: Tensor, arm: Arm, gradients: dict[int, Tensor]) -> None:
        """Reading the flag keeps an accelerator waiting."""
        if not overflow:
            self.update(arm, gradients)

    def step(self, arm: Arm, evaluator: Evaluator) -> Move:
        runtime, state = self.runtime, self.runtime.state
        # A replay runs none of the user's hooks, so it cannot know where those would have taken a parameter.
        positions = [position for position in state.positions if position not in state.objections]
        found = evaluator.gradients(runtime.optimizers.at(positions), evaluator.pool.recent[-state.accumulation :])
        # Autograd may hand one tensor, or a broadcast one, to several parameters. Each is let go once it is copied.
        gradients = {i: gradient.clone() for i in positions if (gradient := found.pop(0)) is not None}
        runtime.clip(list(gradients.values()))
        evaluator.spend(state.prices.update + arm.terms.added * runtime.step_seconds)
        self._update_shadow(arm, gradients)
        return Move()

    def _update_shadow(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        """As in the real run, the user's optimizer steps the rest, such as what has a sparse gradient."""
        runtime = self.runtime
        own = {position for member in runtime.optimizers.members for position in self.positions(member)}
        rest = {i: gradients.pop(i) for i in list(gradients) if i not in own or gradients[i].is_sparse}
        self.update(arm, gradients)
        if rest and runtime.can_shadow:
            runtime.step_copy(arm.rest, rest, runtime.optimizer_rates(1.0))


class NewtonType(Method):
    """It sees the free parameters as one vector, and replays the loss as often as it needs."""

    @abstractmethod
    def propose(self, arm: Arm, evaluator: Evaluator) -> tuple[Tensor | None, Move]:
        """The next point, or None to stay. Leaves the weights as they were."""

    def step(self, arm: Arm, evaluator: Evaluator) -> Move:
        point, move = self.propose(arm, evaluator)
        if point is not None:
            assign(evaluator.params, point)
        return move


def stride(objective: Objective) -> float:
    """The passes to spend on one step that is made of many iterations."""
    return min(_STRIDE_PASSES, _STRIDE_SECONDS / objective.calibrate())


def distance(origin: Tensor, point: Tensor | None) -> float:
    return 0.0 if point is None else float(point.dist(origin))
