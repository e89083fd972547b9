"""The cheap signals of healthy training. Tensors are read once a window, so an accelerator is not kept waiting."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.support import all_params
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.constants import WINDOW
from hybrid_opt.policy.monitor import Window

_YOUNG_STEPS, _LATER_INTERVAL = 100, 50


def norm_is_due(step: int) -> bool:
    """A norm reads every gradient, so it is taken rarely after the steps in which most plateaus show."""
    return step == 0 or (step + 1) % (WINDOW if step < _YOUNG_STEPS else _LATER_INTERVAL) == 0


@dataclass
class Readings:
    losses: list[Tensor | float] = field(default_factory=list)
    last_loss: float | None = None
    gradient_norm: float = math.nan
    gradient_balance: float = 1.0
    logged_norm: float = math.nan

    def latest(self, averaged: bool) -> tuple[float, float]:
        """This rank's last loss, or its mean since the last window, and its gradient norm."""
        losses = self.losses if averaged else self.losses[-1:]
        return sum(map(float, losses)) / len(losses) if losses else math.nan, self.logged_norm

    def add_loss(self, loss: Tensor, factor: float = 1.0) -> None:
        """`loss` must be detached."""
        self.losses.append(loss if factor == 1 else loss * factor)

    def read_gradient_norm(self, optimizer: Optimizer, loss_scale: float, for_policy: bool) -> None:
        gradients = [p.grad for p in all_params(optimizer) if p.grad is not None]
        dense = [g.coalesce().values() if g.is_sparse else g for g in gradients]
        found = [torch.linalg.vector_norm(g) for g in dense]
        norms = [float(norm) for norm in found] or [math.nan]
        self.logged_norm = math.hypot(*norms) / loss_scale
        if not for_policy:
            return
        self.gradient_norm = self.logged_norm
        layers = [norm for norm, g in zip(norms, dense, strict=False) if g.ndim > 1]
        self.gradient_balance = min(layers) / max(layers) if layers and max(layers) > 0 else 1.0

    def close_window(self, optimizer: Optimizer, ranks: Ranks) -> Window:
        """The same on every rank. Its loss is NaN if a rank has read none."""
        losses, self.losses = [value for value in map(float, self.losses) if math.isfinite(value)], []
        summary = Window.summarize(losses, self.last_loss) if losses else (math.nan, math.nan, False)
        self.last_loss = losses[-1] if losses else None
        rate = max(1.0 if group.get("lr") is None else float(group["lr"]) for group in optimizer.param_groups)
        loss, variance, smooth, *rest = ranks.mean_of(*summary, self.gradient_norm, rate, self.gradient_balance)
        return Window(loss, variance / ranks.count, smooth == 1, *rest)

    def state_dict(self) -> dict[str, object]:
        return vars(self) | {"losses": [float(loss) for loss in self.losses]}
