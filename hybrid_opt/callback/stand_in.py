"""Rotated steps in place of the optimizer's update, with its gradients, learning rates and weight decay."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.support import all_params, coupled_decay, trainable_positions
from hybrid_opt.remedies.protocol import Standing
from hybrid_opt.remedies.rotated import Rotated, RotatedState, natural_rate, plan

# A learning rate far below the one that would suit is taken to be meant.
_LARGEST_MULTIPLE = 32.0


class StandIn:
    def __init__(self, state: RotatedState, optimizer: Optimizer, generator: torch.Generator) -> None:
        self._remedy, self._optimizer = Rotated(state, generator), optimizer
        self._before: dict[int, Tensor] = {}

    def offer(self, step_seconds: float, peak_rate: float) -> Standing | None:
        """Plans afresh. `step_seconds` is the cost of an Adam step, and `peak_rate` the highest rate so far."""
        everything, groups = all_params(self._optimizer), self._optimizer.param_groups
        positions = trainable_positions(self._optimizer)
        params = [everything[position] for position in positions]
        if (natural := natural_rate(params)) is None or any(group.get("lr") is None for group in groups):
            return None
        ranks, seconds = plan(params, step_seconds)
        by_position = dict(zip(positions, ranks, strict=True))
        self._remedy.state.ranks = [by_position.get(position, 0) for position in range(len(everything))]
        self.forget()
        # The schedule's peak, so that a decay stays one.
        fastest = max(peak_rate, *(float(group.get("max_lr", group["lr"])) for group in groups))
        return Standing(Rotated.name, seconds / step_seconds, min(natural / fastest, _LARGEST_MULTIPLE))

    def forget(self) -> None:
        self._remedy.state.moments = {}

    def before_step(self) -> None:
        everything, known = all_params(self._optimizer), len(self._remedy.state.ranks)
        self._before = {i: everything[i].detach().clone() for i in trainable_positions(self._optimizer) if i < known}

    @torch.no_grad()
    def after_step(self, multiple: float) -> bool:
        """Overwrite the optimizer's result. Sparse gradients are left to it. Returns whether there was a step."""
        optimizer, (before, self._before) = self._optimizer, (self._before, {})
        # A fused optimizer is called even when the scaled gradients have overflowed.
        if (overflow := getattr(optimizer, "found_inf", None)) is not None and overflow:
            return False
        owners = [(param, group) for group in optimizer.param_groups for param in group["params"]]
        coupled, gradients = coupled_decay(optimizer), {}
        for position, start in before.items():
            param = owners[position][0]
            if param.grad is not None and not param.grad.is_sparse:
                gradients[position] = param.grad.add(start, alpha=coupled[param]) if param in coupled else param.grad
        if not gradients:
            return False
        # Under manual optimization, the step runs inside autocast.
        with torch.autocast(next(iter(gradients.values())).device.type, enabled=False):
            directions = self._remedy.directions(gradients)
        for position, direction in zip(gradients, directions, strict=True):
            (param, group), start = owners[position], before[position]
            rate = float(group["lr"])
            if (decay := group.get("weight_decay")) and param not in coupled:
                start.mul_(1 - rate * decay)
            torch.sub(start, direction, alpha=rate * multiple, out=param.data)
        return True
