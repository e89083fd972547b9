"""An optimizer that the user has entered in fast mode's race. It steps as a copy, like theirs in a shadow."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature import cost
from hybrid_opt.errors import UsageError, is_out_of_memory
from hybrid_opt.methods.choice import Choice, Entrant
from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm, FirstOrder, Situation, Terms
from hybrid_opt.methods.rotated import TOLERANCE
from hybrid_opt.optim.rotated_adam import RotatedAdam
from hybrid_opt.runtime import optimizer_state
from hybrid_opt.runtime.optimizer_state import OptimizerState
from hybrid_opt.runtime.optimizers import Group, Optimizers, rate_of
from hybrid_opt.runtime.runtime import Runtime

PREFIX = "candidate "
# In steps. A longer one would take up most of a trial.
WARM_UP = 10
# After the first. SOAP refreshes its eigenvectors in one step of ten.
_METERED_STEPS = 10


@dataclass
class CandidateState:
    # Empty until the first step.
    moments: OptimizerState = field(default_factory=list)
    count: int = 0


class Candidate(FirstOrder):
    """Its own optimizer never keeps a state: each arm has its own. `taken` are the names of those before it."""

    schema: ClassVar = {CandidateState: "moments count"}

    def __init__(self, runtime: Runtime, choice: Choice, entrant: Entrant, taken: list[str]) -> None:
        super().__init__(runtime, choice)
        self.has_won = isinstance(entrant, Mapping)
        make = _maker_of(entrant, runtime.optimizers) if isinstance(entrant, Mapping) else entrant
        self.optimizer = _made(make, runtime.optimizers)
        self._own = Optimizers([self.optimizer])
        name = PREFIX + type(self.optimizer).__name__
        twins = sum(other.partition(" #")[0] == name for other in taken)
        self.name = f"{name} #{twins + 1}" if twins else name
        self._params = [param for param in self._own.params if param.requires_grad]
        self.held = set(self._params)
        sources = {param: source for source, group in enumerate(runtime.optimizers.groups) for param in group["params"]}
        # For each of its groups, the index of the user's.
        self.sources = [sources[group["params"][0]] for group in self._own.groups]

    @property
    def leaves_some(self) -> bool:
        return not self.held.issuperset(self.runtime.weights.params)

    @property
    def is_priced(self) -> bool:
        return self.name in self.runtime.state.prices.steps

    @property
    def unit(self) -> float | None:
        return max(map(rate_of, self._own.groups)) or None

    def applies(self, situation: Situation) -> bool:
        return situation.racing and self.is_priced

    def begin(self, situation: Situation) -> Arm:
        added = self.runtime.state.prices.steps[self.name] / self.runtime.step_seconds
        terms = Terms(FIRST_ORDER_STEPS, added=added, tolerance=TOLERANCE, jitters=True, requested=True)
        return Arm(self.name, terms, CandidateState(), unit=self.unit)

    def price(self) -> None:
        """By a few steps that are undone. They also show whether it can step this model at all."""
        runtime, moments = self.runtime, list[dict[str, Any]]()
        gradients = {param: param.detach().clone() for param in self._params}
        with runtime.weights.swapped(None):
            try:
                self._step(moments, gradients, 1e-3)
            except RuntimeError:
                if len(set(self.shares())) == 1:
                    raise
                # Prodigy refuses rates that differ.
                runtime.state.prices.uniform.append(self.name)
                moments.clear()
                self._step(moments, gradients, 1e-3)
            with cost.metering() as reading:
                for _ in range(_METERED_STEPS):
                    self._step(moments, gradients, 1e-3)
        if name := optimizer_state.beyond_copying(self._own):
            raise TypeError(f"{name} may hold state that cannot be copied")
        runtime.spend(reading.seconds + reading.overhead)
        (seconds,) = runtime.ranks.mean_of(reading.seconds / _METERED_STEPS)
        runtime.state.prices.steps[self.name] = max(seconds - runtime.state.prices.update, 0.0)

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        return super().other_rates(arm, situation) if arm.unit else []

    def retreat(self, arm: Arm) -> None:
        arm.rate, arm.state = arm.rate / RATE_RATIO, CandidateState()

    def positions(self, optimizer: Optimizer) -> list[int]:
        params = self.runtime.optimizers.params
        return [position for position in super().positions(optimizer) if params[position] in self.held]

    def update(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        params, state = self.runtime.optimizers.params, arm.state
        if own := {params[position]: gradient for position, gradient in gradients.items()}:
            self._step(state.moments, own, arm.rate * min((state.count + 1) / WARM_UP, 1.0))
            state.count += 1

    def shares(self) -> list[float]:
        """Of each group's own rate: the user's ratios between their groups, and fast mode's decay."""
        rates, unit = self.runtime.rates_for_others(), self.runtime.learning_rate
        is_uniform = self.name in self.runtime.state.prices.uniform
        return [(max(rates) if is_uniform else rates[source]) / unit for source in self.sources]

    def _step(self, moments: OptimizerState, gradients: dict[Tensor, Tensor], multiple: float) -> None:
        pairs = zip(self._own.groups, self.shares(), strict=True)
        rates = {id(own): own["lr"] * multiple * share for own, share in pairs if own.get("lr")}
        moments[:] = moments or optimizer_state.copied(self._own, self._params)
        optimizer_state.step_with(self._own, self._params, moments, rates, gradients)


def _made(make: Callable[[list[Group]], Optimizer], theirs: Optimizers) -> Optimizer:
    """Muon refuses all but matrices, so one that refuses the parameters is offered those."""
    try:
        try:
            made = make(_groups(theirs, lambda param: True))
        except ValueError as refusal:
            if isinstance(refusal, UsageError):
                raise
            made = make(_groups(theirs, lambda param: param.ndim == 2))
    except Exception as error:
        if isinstance(error, UsageError) or is_out_of_memory(error):
            raise
        raise UsageError(f"A candidate raised {error!r} when it was given a list of parameter groups.") from error
    if not isinstance(made, Optimizer) or made in theirs.members:
        raise UsageError(
            f"A candidate must return one new torch optimizer, not {type(made).__name__}, as in "
            "lambda groups: torch.optim.SGD(groups, lr=0.1). Yours steps any parameters that it leaves out."
        )
    made.param_groups[:] = [group for group in made.param_groups if group["params"]]
    if not (held := set(Optimizers([made]).params)) or not held <= set(theirs.params):
        raise UsageError(f"The candidate {type(made).__name__} must step parameters of the groups that it is given.")
    for group in made.param_groups if isinstance(made, RotatedAdam) else ():
        # The decay is fast mode's.
        group["total_steps"] = None
    return made


def _groups(theirs: Optimizers, suits: Callable[[Tensor], bool]) -> list[Group]:
    """With none of the user's settings, which would overrule the candidate's, except an exemption from the decay."""
    decays = any(group.get("weight_decay") for group in theirs.groups)
    groups = [
        {"params": [param for param in group["params"] if param.requires_grad and suits(param)]}
        | ({"weight_decay": 0.0} if decays and not group.get("weight_decay") else {})
        for group in theirs.groups
    ]
    return [group for group in groups if group["params"]]


def _maker_of(winner: Mapping[str, Any], theirs: Optimizers) -> Callable[[list[Group]], Optimizer]:
    name, stored = winner["optimizer"], winner.get("groups", [])
    if len(kinds := named(name, winner.get("module"))) != 1:
        found = "Several optimizers named {!r} are" if kinds else "No optimizer named {!r} is"
        raise UsageError(
            f"{found.format(name)} imported, so that winner cannot be a candidate. Import its class alone, or pass a "
            "function that makes it."
        )

    def make(groups: list[Group]) -> Optimizer:
        owns = stored
        if len(stored) == len(theirs.groups):
            # Groups with nothing to train are not handed over.
            given = {param for group in groups for param in group["params"]}
            owns = [own for own, group in zip(stored, theirs.groups, strict=True) if given & set(group["params"])]
        if owns and len(owns) != len(groups):
            raise UsageError(
                f"That winner had {len(owns)} parameter groups, and your optimizer has {len(groups)}. Pass a function "
                'that makes it, or remove its "groups".'
            )
        # The user's groups keep their own ratios of rates.
        others = [{key: value for key, value in own.items() if key != "lr"} for own in owns or [{}] * len(groups)]
        return kinds[0]([group | own for group, own in zip(groups, others, strict=True)], **winner["settings"])

    return make


def named(name: str, module: str | None = None) -> list[Any]:
    """Among the optimizers that are imported, with torch's and ours first. No name ever leads to an import."""
    kinds = list({kind for kind in _subclasses(Optimizer) if kind.__name__ == name})
    if module:
        return [kind for kind in kinds if kind.__module__ == module]
    return [kind for kind in kinds if kind.__module__.startswith(("torch.optim", "hybrid_opt."))] or kinds


def _subclasses(kind: Any) -> Iterator[Any]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
