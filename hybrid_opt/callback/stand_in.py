"""Rotated steps in place of the optimizer's update, with its gradients, learning rates and weight decay."""

from collections.abc import Container

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.optimizers import Optimizers, ascends, follows_sizes
from hybrid_opt.curvature.vectors import as_real, real_leaves
from hybrid_opt.remedies.protocol import Standing
from hybrid_opt.remedies.rotated import Rotated, RotatedState, natural_rate, plan, rate_shares

# A learning rate far below the one that would suit is taken to be meant.
_LARGEST_MULTIPLE = 32.0


class StandIn:
    """`objections` holds the positions of the parameters whose update the user's code alters."""

    def __init__(
        self, state: RotatedState, optimizers: Optimizers, generator: torch.Generator, objections: Container[int]
    ) -> None:
        self._remedy, self._optimizers, self._objections = Rotated(state, generator), optimizers, objections
        self._before: dict[int, Tensor] = {}

    def offer(self, step_seconds: float, peak_rate: float) -> Standing | None:
        """Plans afresh. `step_seconds` is the cost of an Adam step, and `peak_rate` the highest rate so far."""
        groups, positions = self._optimizers.groups, self._optimizers.trainable_positions
        params = real_leaves(self._optimizers.at(positions))
        if (natural := natural_rate(params)) is None or any(group.get("lr") is None for group in groups):
            return None
        ranks, seconds = plan(params, step_seconds)
        by_position = dict(zip(positions, ranks, strict=True))
        self._remedy.state.ranks = [by_position.get(position, 0) for position in range(len(self._optimizers.params))]
        self._remedy.state.shares = dict(zip(positions, rate_shares(params), strict=True))
        self.forget()
        # The schedule's peak, so that a decay stays one.
        fastest = max(peak_rate, *(float(group.get("max_lr") or group["lr"]) for group in groups))
        return Standing(Rotated.name, seconds / step_seconds, min(natural / fastest, _LARGEST_MULTIPLE))

    def forget(self) -> None:
        self._remedy.state.moments = {}

    def before_step(self, optimizer: Optimizer) -> None:
        """Sparse gradients, groups that ascend, and altered gradients whose size counts are left to the optimizer."""
        left = self._objections if follows_sizes(optimizer) else ()
        planned = self._optimizers.entries()[: len(self._remedy.state.ranks)]
        self._before = {
            position: as_real(param.detach()).clone()
            for position, (param, group, member) in enumerate(planned)
            if member is optimizer and position not in left
            if param.grad is not None and not (param.grad.is_sparse or ascends(group))
        }

    @torch.no_grad()
    def step(self, optimizer: Optimizer, multiple: float, loss_scale: Tensor | None) -> bool:
        """From the weights that `before_step` saw. Returns whether there was a step."""
        before, self._before = self._before, {}
        # A fused optimizer is called even when the scaled gradients have overflowed.
        if (overflow := getattr(optimizer, "found_inf", None)) is not None and overflow:
            return False
        entries, coupled, gradients = self._optimizers.entries(), self._optimizers.coupled_decay(), {}
        for position, start in before.items():
            param, group, _ = entries[position]
            if param.grad is not None and group["lr"]:
                gradient = as_real(param.grad if loss_scale is None else param.grad / loss_scale)
                gradients[position] = gradient.add(start, alpha=coupled[param]) if param in coupled else gradient
        if not gradients:
            return False
        # Under manual optimization, the step runs inside autocast.
        with torch.autocast(next(iter(gradients.values())).device.type, enabled=False):
            directions = self._remedy.directions(gradients)
        for position, direction in zip(gradients, directions, strict=True):
            (param, group, _), start = entries[position], before[position]
            rate, own = float(group["lr"]), multiple * self._remedy.state.shares.get(position, 1.0)
            if (decay := group.get("weight_decay")) and param not in coupled:
                # Where steps are longer the decay is too, or the weights would settle further out than the user meant.
                start.mul_(1 - rate * decay * torch.where(direction != 0, max(own, 1.0), 1.0))
            torch.sub(start, direction, alpha=rate * own, out=as_real(param.data))
        return True
