"""Rotated steps in place of the optimizer's update, with its gradients, learning rates and weight decay."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.frames import Frame
from hybrid_opt.curvature.vectors import as_real, real_leaves
from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm, FirstOrder, Situation, Terms
from hybrid_opt.runtime.audit import MASKED_STEP
from hybrid_opt.runtime.optimizers import ascends, follows_sizes
from hybrid_opt.solver.rotation import Moments, Rotation, RotationState, natural_rate, plan, rate_shares

# A learning rate far below the one that would suit is taken to be meant.
_LARGEST_RATE = 32.0
# The frames and the moments settle over this many steps, in which the rate rises to its own.
_WARM_UP = 20
# Fewer steps on a plateau would show nothing.
_SHORTEST_SEARCH = 200
# A step that is too long raises the loss for a while before it settles. A doubling is beyond that.
_TOLERANCE = math.log(2)


@dataclass
class RotatedState:
    rotation: RotationState
    # The rate that should suit the model's shapes.
    natural: float


class Rotated(FirstOrder):
    name = label = "rotated"
    schema: ClassVar = {
        RotatedState: "rotation natural",
        RotationState: "ranks shares moments",
        Moments: "mean square reach left right count",
        Frame: "axes image reflectors mixed",
    }

    def applies(self, situation: Situation) -> bool:
        runtime = self.runtime
        wanted = situation.plateau and not situation.stationary
        return (
            (wanted or (situation.intervening and not runtime.problem.exact))
            and any(param.ndim > 1 and param.numel() for param in runtime.weights.params)
            and all(group.get("lr") is not None for group in runtime.optimizers.groups)
            and MASKED_STEP not in runtime.state.objections.values()
        )

    def begin(self, situation: Situation) -> Arm:
        runtime, params = self.runtime, real_leaves(self.runtime.weights.params)
        positions, prices = runtime.state.positions, runtime.state.prices
        ranks, seconds = plan(params, step_seconds := prices.adam_step(runtime.state.accumulation))
        by_position = dict(zip(positions, ranks, strict=True))
        rotation = RotationState(
            [by_position.get(position, 0) for position in range(len(runtime.optimizers.params))],
            dict(zip(positions, rate_shares(params), strict=True)),
        )
        # The schedule's peak, so that a decay stays one.
        peak = max(situation.peak_rate, *(float(one.get("max_lr") or one["lr"]) for one in runtime.optimizers.groups))
        rate = min((natural_rate(params) or peak) / peak, _LARGEST_RATE)
        added = seconds / step_seconds * prices.corrections.get(self.name, 1.0)
        terms = Terms(
            FIRST_ORDER_STEPS * (1 + added), _SHORTEST_SEARCH * added, added, _TOLERANCE, jitters=True, searches=True
        )
        return Arm(self.name, terms, RotatedState(rotation, rate), rate)

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        """On a plateau no rate shows a gain until one has left it, so all are tried, down to below the user's own."""
        if not (situation.plateau and situation.stalled):
            return [arm.rate / RATE_RATIO, arm.rate * RATE_RATIO] if situation.slow and not situation.plateau else []
        natural = arm.state.natural
        lower = range(-2, -math.floor(math.log(natural, RATE_RATIO)) - 2, -1)
        rates = [natural * RATE_RATIO**power for power in (-1, *lower, 1, 0)]
        return [rate for rate in rates if not math.isclose(rate, arm.rate)]

    def retreat(self, arm: Arm) -> None:
        arm.rate, arm.state.rotation.moments = arm.rate / RATE_RATIO, {}

    def positions(self, optimizer: Optimizer) -> list[int]:
        """Not those that ascend, nor those with altered gradients whose size counts."""
        left = self.runtime.state.objections if follows_sizes(optimizer) else ()
        entries = self.runtime.optimizers.entries()
        return [i for i in super().positions(optimizer) if i not in left and not ascends(entries[i][1])]

    @torch.no_grad()
    def update(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        entries, coupled = self.runtime.optimizers.entries(), self.runtime.optimizers.coupled_decay()
        state, totals = arm.state, {}
        for position, gradient in gradients.items():
            param, group, _ = entries[position]
            if group["lr"] and not (gradient.is_sparse or ascends(group)):
                totals[position] = as_real(gradient.add(param, alpha=coupled[param]) if param in coupled else gradient)
        if not totals:
            return
        # Under manual optimization, the step runs inside autocast.
        with torch.autocast(next(iter(totals.values())).device.type, enabled=False):
            directions = Rotation(state.rotation, self.runtime.state.generator).directions(totals)
        multiple = arm.rate * min(state.rotation.moments[next(iter(totals))].count / _WARM_UP, 1.0)
        for position, direction in zip(totals, directions, strict=True):
            param, group, _ = entries[position]
            weights, rate, own = (
                as_real(param.data),
                float(group["lr"]),
                multiple * state.rotation.shares.get(position, 1.0),
            )
            if (decay := group.get("weight_decay")) and param not in coupled:
                # Where steps are longer the decay is too, or the weights would settle further out than the user meant.
                weights.mul_(1 - rate * decay * torch.where(direction != 0, max(own, 1.0), 1.0))
            weights.sub_(direction, alpha=rate * own)
