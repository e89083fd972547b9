"""The cheap signals of healthy training. Tensors are read together and seldom, so an accelerator runs on."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.shards import entries, parts_of
from hybrid_opt.curvature.vectors import stacked
from hybrid_opt.policy.monitor import WINDOW, Window

_YOUNG_STEPS, _SETTLED_STEPS, _LATER_INTERVAL = 100, 500, 50


def norm_is_due(step: int) -> bool:
    """A norm reads every gradient, so it is taken rarely after the steps in which most plateaus show."""
    return step == 0 or (step + 1) % (WINDOW if step < _YOUNG_STEPS else _LATER_INTERVAL) == 0


def floor_is_due(step: int) -> bool:
    """The weights of a loss's terms may change, so its constant is measured again as the run doubles."""
    return step == 1 or (step > _YOUNG_STEPS and step.bit_count() == 1)


def reading_interval(step: int, guarding: bool) -> int:
    """A stall is judged over a quarter of the run, so an older run can wait longer for its losses."""
    return WINDOW if guarding or step < _YOUNG_STEPS else 2 * WINDOW if step < _SETTLED_STEPS else _LATER_INTERVAL


@dataclass
class Readings:
    losses: list[Tensor | float] = field(default_factory=list)
    last_loss: float | None = None
    gradient_norm: float = math.nan
    gradient_balance: float = 1.0
    # The first matrix's gradient norm, over the largest matrix's.
    first_share: float = 1.0
    logged_norm: float = math.nan
    # The step at which the last window closed.
    closed: int | None = None
    # Whether a loss has shown a constant part that is yet to be measured.
    saw_constant: bool = False
    # Whether `gradient_norm` has been measured in this process. Until then, its NaN says nothing.
    has_norm: bool = False
    # Not read yet: the norm for the loggers, and for the policy the norm and the two shares.
    unread: dict[str, Tensor] = field(default_factory=dict)

    def latest(self, averaged: bool) -> tuple[float, float]:
        """This rank's last loss, or the mean of up to ten, and its gradient norm."""
        losses = self.read()[-WINDOW if averaged else -1 :]
        return sum(losses) / len(losses) if losses else math.nan, self.logged_norm

    def add_loss(self, loss: Tensor, factor: Tensor | float = 1.0) -> None:
        """`loss` must be detached."""
        self.losses.append(loss if isinstance(factor, float | int) and factor == 1 else loss * factor)

    def note_gradients(
        self, params: list[Tensor], scale: Tensor | float, for_policy: bool, shards: Ranks, plain_shards: bool
    ) -> None:
        """`shards` joins the ranks' parts of a sharded gradient. With `plain_shards`, a plain tensor is one such."""
        whole = [param.grad.detach() for param in params if param.grad is not None and param.numel()]
        gradients = list(map(entries, whole))
        if not gradients and shards.count == 1:
            self.unread, self.logged_norm = {}, math.nan
            return
        together = len({gradient.device for gradient in gradients}) == 1
        each = torch._foreach_norm(gradients) if together else [gradient.norm() for gradient in gradients]
        norms = stacked(each or [params[0].new_zeros(())])
        norms = norms.to(torch.promote_types(norms.dtype, torch.float32))
        if shards.count > 1 and plain_shards:
            # Ranks may hold parts of different parameters, so only the total can be joined.
            norms, gradients = (shards.count * shards.mean(norms.square().sum())).sqrt()[None], []
        elif shards.count > 1:
            norms = shards.mean(norms.square() * norms.new_tensor(list(map(parts_of, whole)) or [1])).sqrt()
        total = norms.norm()
        self.unread["logged_norm"] = total / scale
        if for_policy:
            self.unread["gradient_norm"], self.has_norm = self.unread["logged_norm"], True
            if layers := [norm for norm, gradient in zip(norms, gradients, strict=False) if gradient.ndim > 1]:
                least, most = torch.stack(layers).aminmax()
                self.unread["gradient_balance"] = (least / most).where(most > 0, 0.0)
                self.unread["first_share"] = (layers[0] / most).where(most > 0, 0.0)

    def close_window(self, step: int, rate: float, ranks: Ranks) -> Window:
        """The same on every rank. Its loss is NaN if a rank has read none."""
        losses, self.losses = [value for value in self.read() if math.isfinite(value)], []
        summary = Window.summarize(losses, self.last_loss) if losses else (math.nan, math.nan, False)
        count = 1 if self.closed is None else max(round((step - self.closed) / WINDOW), 1)
        self.last_loss, self.closed = losses[-1] if losses else None, step
        figures = self.gradient_norm, rate, self.gradient_balance
        loss, variance, smooth, norm, rate, balance, opening = ranks.mean_of(*summary, *figures, [*losses, math.nan][0])
        return Window(loss, variance / ranks.count, smooth == 1, norm, rate, balance, count, opening)

    def read(self) -> list[float]:
        """Bring all that is waiting to the host, and return the losses."""
        waiting = [value for value in (*self.losses, *self.unread.values()) if isinstance(value, Tensor)]
        plain = [value.as_subclass(Tensor).reshape(()).to(waiting[0].device) for value in waiting]
        values = iter(torch.stack(plain).tolist() if plain else [])
        losses = [next(values) if isinstance(loss, Tensor) else loss for loss in self.losses]
        vars(self).update(zip(self.unread, values, strict=True))
        self.losses, self.unread = list(losses), {}
        return losses
