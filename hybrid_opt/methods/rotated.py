"""RotatedAdam's steps in place of the optimizer's update, with its gradients, learning rates and weight decay."""

import math
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.shards import local
from hybrid_opt.curvature.vectors import whole_shaped
from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm, FirstOrder, Situation, Terms
from hybrid_opt.optim.price import plan
from hybrid_opt.optim.rates import WARM_UP, natural_rate
from hybrid_opt.optim.rotated_adam import RotatedAdam
from hybrid_opt.runtime.audit import MASKED_STEP
from hybrid_opt.runtime.optimizers import ascends, follows_sizes

# A learning rate far below the one that would suit is taken to be meant.
_LARGEST_RATE = 32.0
# In steps of the user's optimizer, what ranks above the least may add: where the steps search, and in a race.
_SEARCH_COST, _RACE_COST = 0.25, 0.75
# Of the natural rate, where no decay will take the noise out of the weights.
_UNDECAYED_RATE = 2 / 3
# Fewer steps on a plateau would show nothing.
_SHORTEST_SEARCH = 200
# A step that is too long raises the loss for a while before it settles. A doubling is beyond that.
TOLERANCE = math.log(2)


@dataclass
class RotatedState:
    """By position in the list of parameters."""

    ranks: list[int]
    # The rate that should suit the model's shapes.
    natural: float
    # The optimizer's state. Of a sharded matrix, only its owner has any.
    moments: dict[int, dict[str, Any]] = field(default_factory=dict)
    count: int = 0
    # Made when it is needed, around `moments`.
    optimizer: RotatedAdam | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "RotatedState":
        """A copy of the optimizer would copy the weights too."""
        return replace(self, moments=deepcopy(self.moments, memo), optimizer=None)


class Rotated(FirstOrder):
    name = label = "rotated"
    schema: ClassVar = {RotatedState: "ranks natural moments count"}

    @property
    def suits(self) -> bool:
        runtime = self.runtime
        return (
            any(param.ndim > 1 and param.numel() for param in runtime.weights.params)
            and all(group.get("lr") is not None for group in runtime.optimizers.groups)
            and MASKED_STEP not in runtime.state.objections.values()
        )

    def applies(self, situation: Situation) -> bool:
        wanted = situation.racing or (situation.plateau and not situation.stationary)
        return (wanted or (situation.intervening and not self.runtime.problem.exact)) and self.suits

    def begin(self, situation: Situation) -> Arm:
        groups, annealing = self.runtime.optimizers.groups, self.runtime.state.annealing
        if annealing and situation.racing and not situation.plateau:
            # On trained weights a high rate wins a short trial, and forgets for good.
            most, end = situation.own_rate if situation.pretrained else math.inf, self.runtime.end
            return self._arm(annealing.unit, _RACE_COST, most, round(end) if end < math.inf else None)
        if annealing:
            return self._arm(annealing.unit, _SEARCH_COST)
        # The schedule's peak, so that a decay stays one.
        peak = max(situation.peak_rate, *(float(one.get("max_lr") or one["lr"]) for one in groups))
        return self._arm(peak, _SEARCH_COST, _LARGEST_RATE)

    def _arm(self, unit: float, rank_cost: float, most: float = math.inf, steps: int | None = None) -> Arm:
        """At the natural rate, as a multiple of `unit`. `steps` are those of a plan that ends in a decay."""
        runtime, params = self.runtime, list(map(whole_shaped, self.runtime.weights.params))
        positions, prices = runtime.state.positions, runtime.state.prices
        ranks, seconds = plan(params, step_seconds := prices.adam_step(runtime.state.accumulation), rank_cost)
        by_position = dict(zip(positions, ranks, strict=True))
        ranks = [by_position.get(position, 0) for position in range(len(runtime.optimizers.params))]
        shapes = [param.shape for param in runtime.optimizers.at(positions)]
        natural = natural_rate(shapes, runtime.weights.sizes(), steps) * (1.0 if steps else _UNDECAYED_RATE)
        rate = min(natural / unit, most)
        added = seconds / step_seconds
        terms = Terms(
            FIRST_ORDER_STEPS * (1 + added), _SHORTEST_SEARCH * added, added, TOLERANCE, jitters=True, searches=True
        )
        return Arm(self.name, terms, RotatedState(ranks, rate), rate)

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        """On a plateau no rate shows a gain until one has left it, so all are tried, down to below the user's own."""
        if situation.racing and not situation.plateau:
            return super().other_rates(arm, situation)
        if not (situation.plateau and situation.stalled):
            return [arm.rate / RATE_RATIO, arm.rate * RATE_RATIO] if situation.slow and not situation.plateau else []
        natural = arm.state.natural
        lower = range(-2, -math.floor(math.log(natural, RATE_RATIO)) - 2, -1)
        rates = [natural * RATE_RATIO**power for power in (-1, *lower, 1, 0)]
        return [rate for rate in rates if not math.isclose(rate, arm.rate)]

    def retreat(self, arm: Arm) -> None:
        arm.rate, arm.state = arm.rate / RATE_RATIO, RotatedState(arm.state.ranks, arm.state.natural)

    def positions(self, optimizer: Optimizer) -> list[int]:
        """Not those that ascend, nor those with altered gradients whose size counts."""
        left = self.runtime.state.objections if follows_sizes(optimizer) else ()
        if not (left or any(map(ascends, optimizer.param_groups))):
            return super().positions(optimizer)
        entries = self.runtime.optimizers.entries()
        return [i for i in super().positions(optimizer) if i not in left and not ascends(entries[i][1])]

    def update_unless(self, overflow: Tensor, arm: Arm, gradients: dict[int, Tensor]) -> None:
        """The flag stays on the device: an overflow becomes a step of zero gradients, at a rate of zero."""
        is_finite = overflow.reshape(()) == 0
        self.update(arm, {i: local(part).where(is_finite, 0) for i, part in gradients.items()}, is_finite)

    @torch.no_grad()
    def update(self, arm: Arm, gradients: dict[int, Tensor], moves: Tensor | None = None) -> None:
        runtime, state = self.runtime, arm.state
        # Sharded ranks wait for each other in a step, so each must hear if another has failed.
        with runtime.weights.holders.together():
            optimizer = state.optimizer = state.optimizer or self._optimizer(state)
            totals = self._prepare(optimizer, arm.rate * min((state.count + 1) / WARM_UP, 1.0), gradients)
        for group in optimizer.param_groups if moves is not None else ():
            group["lr"] *= moves
        if totals:
            optimizer._update(totals, runtime.weights.holders)
            state.count += 1

    def _optimizer(self, state: RotatedState) -> RotatedAdam:
        """Each of the user's groups becomes one for each rank in it. Its `source` is the index of theirs."""
        optimizers, members = self.runtime.optimizers, defaultdict(list)
        sources = [source for source, group in enumerate(optimizers.groups) for _ in group["params"]]
        # A parameter may be in two of the user's optimizers.
        positions = {param: position for position, param in enumerate(optimizers.params[: len(state.ranks)])}
        for param, position in positions.items():
            members[sources[position], state.ranks[position]].append(param)
        groups = [{"params": params, "source": source, "rank": rank} for (source, rank), params in members.items()]
        made = RotatedAdam(groups, lr=0.0)
        made.state.update({param: state.moments.setdefault(position, {}) for param, position in positions.items()})
        return made

    def _prepare(self, optimizer: RotatedAdam, multiple: float, gradients: dict[int, Tensor]) -> dict[Tensor, Tensor]:
        """Gives it the user's rates and decoupled decay. Returns the gradients, with any coupled decay."""
        runtime, totals = self.runtime, {}
        params, coupled = runtime.optimizers.params, runtime.optimizers.coupled_decay()
        groups, rates = runtime.optimizers.groups, runtime.rates_for_others()
        for own in optimizer.param_groups:
            decay = groups[own["source"]].get("weight_decay") or 0.0
            own["lr"] = multiple * rates[own["source"]]
            own["weight_decay"] = 0.0 if own["params"][0] in coupled else decay
        moving = {param for own in optimizer.param_groups if own["lr"] for param in own["params"]}
        for position, gradient in gradients.items():
            if (param := params[position]) in moving:
                total = local(gradient)
                totals[param] = total.add(local(param), alpha=coupled[param]) if param in coupled else total
        return totals
