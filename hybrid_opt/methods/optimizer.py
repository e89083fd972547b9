"""The user's optimizer. In the real run it steps by itself. As a shadow, a copy of it steps with its own state."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from hybrid_opt.curvature.vectors import as_real, assign, flatten, leaf_of, visiting
from hybrid_opt.methods.method import FIRST_ORDER_STEPS, RATE_RATIO, Arm, FirstOrder, Move, Situation, Terms
from hybrid_opt.runtime.evaluator import Evaluator, NoLossError
from hybrid_opt.runtime.optimizer_state import OptimizerState
from hybrid_opt.runtime.optimizers import follows_sizes

# Below this share of its rate, a step would be lost in rounding.
LEAST_RATE = 2.0**-20
# A larger step raises the loss before it lowers it. By more than this, the user would see a spike.
SAFE_RISE = 0.1
TERMS = Terms(FIRST_ORDER_STEPS, tolerance=SAFE_RISE, jitters=True)


@dataclass
class ShadowState:
    # Empty until the first step, which starts from the real optimizer's.
    moments: OptimizerState = field(default_factory=list)
    rehearsed: bool = False
    # Whether fast mode's decay applies to it.
    annealed: bool = True


class UserOptimizer(FirstOrder):
    name = label = "optimizer"
    schema: ClassVar = {ShadowState: "moments rehearsed annealed"}

    def applies(self, situation: Situation) -> bool:
        """Beside steps that still gain, it would win only for a moment, by smoothing out their noise."""
        return (situation.spent or situation.racing) and self.runtime.can_shadow

    def begin(self, situation: Situation) -> Arm:
        return Arm(self.name, TERMS, ShadowState(rehearsed=situation.racing))

    def other_rates(self, arm: Arm, situation: Situation) -> list[float]:
        return super().other_rates(arm, situation) if self.runtime.can_shadow else []

    def at_rate(self, arm: Arm, rate: float) -> Arm:
        return Arm(self.name, TERMS, ShadowState(rehearsed=True), rate)

    def retreat(self, arm: Arm) -> None:
        """From the rate in force, since any other than the user's own takes no part in their warm-up."""
        own, level = (max(float(rate or 0) for rate in self.runtime.learning_rates(one)) for one in (True, False))
        share = min(own / level, 1.0) if arm.rate == 1 and own and level else 1.0
        arm.rate *= share / RATE_RATIO

    def step(self, arm: Arm, evaluator: Evaluator) -> Move:
        if not arm.state.rehearsed:
            arm.rate, arm.state.rehearsed = self.safe_rate(evaluator, arm.rate), True
        return super().step(arm, evaluator)

    def update(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        rates = self.runtime.optimizer_rates(arm.rate, annealed=arm.state.annealed)
        self.runtime.step_copy(arm.state.moments, gradients, rates)

    def _update_shadow(self, arm: Arm, gradients: dict[int, Tensor]) -> None:
        self.update(arm, gradients)

    def safe_rate(self, evaluator: Evaluator, most: float) -> float:
        """The largest power of two, up to `most`, at which the curvature along a step leaves the loss about level.

        Other methods leave larger weights, which amplify the optimizer's updates.
        """
        judges = self.runtime.judges
        found = [pair for pair in zip(judges, evaluator.losses(judges), strict=True) if math.isfinite(pair[1])][:2]
        if not found:
            raise NoLossError
        batches, level = [kept for kept, _ in found], sum(loss for _, loss in found) / len(found)
        step, rate, allowed = self._longest_step(evaluator), most, SAFE_RISE * abs(level - evaluator.floor)

        def loss_at(point: Tensor) -> float:
            assign(evaluator.params, point)
            return sum(evaluator.losses(batches)) / len(batches)

        with visiting(evaluator.params) as origin:
            while rate > LEAST_RATE:
                if (rise := (loss_at(origin + rate * step) + loss_at(origin - rate * step)) / 2 - level) <= allowed:
                    break
                # The rise goes with the square of the step, but only near here. So no cut is above 256 times.
                halvings = math.log2(rise / allowed) / 2 if allowed and math.isfinite(rise) else 4
                rate /= 2 ** min(max(math.ceil(halvings), 1), 8)
        return max(rate, LEAST_RATE)

    def _longest_step(self, evaluator: Evaluator) -> Tensor:
        """An adaptive step can grow to the rate itself in every entry, however small its moments keep it now."""
        owners = {param: (group, member) for param, group, member in self.runtime.optimizers.entries()}
        leaves, parts = list(map(leaf_of, evaluator.params)), []
        for param, found in zip(leaves, evaluator.gradients(leaves, evaluator.pool.recent[-1:]), strict=True):
            group, member = owners[param]
            gradient = torch.zeros_like(as_real(param)) if found is None else as_real(found).to_dense()
            parts.append(float(group.get("lr") or 0.0) * (gradient if follows_sizes(member) else gradient.sign()))
        return flatten(parts)
