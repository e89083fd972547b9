"""Changing what the user's optimizer step does, without changing when it runs.

The optimizer always steps, so `global_step`, schedulers and checkpoints stay right, and its moments keep up with the
gradients while SigmaSVD moves the weights.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.stand_in import StandIn
from hybrid_opt.curvature.vectors import assign


class Swap:
    """Overwrites the next step's result with `pending`, or lets `stand_in` overwrite it at the given `multiple` of the
    learning rate, or multiplies the learning rate by `scale`.
    """

    def __init__(self, optimizer: Optimizer, stand_in: StandIn) -> None:
        self.optimizer, self._stand_in = optimizer, stand_in
        self.multiple: float | None = None
        self.failure: Exception | None = None
        self.pending: tuple[list[Tensor], Tensor] | None = None
        self.scale = 1.0
        # Whether something has zeroed gradients between the backward pass and the step, to hold weights still.
        self.masked = False
        self._nonzero: dict[Tensor, Tensor] = {}
        self._steps, self._applied, self._depth = 0, False, 0
        self._rates: list[Any] = []
        self._handles = [optimizer.register_step_pre_hook(self._before), optimizer.register_step_post_hook(self._after)]

    def collect(self) -> tuple[int, bool]:
        """The optimizer's steps since the last call, and whether `pending` replaced one."""
        result, self._steps, self._applied = (self._steps, self._applied), 0, False
        return result

    def note_gradients(self, params: list[Tensor]) -> None:
        """Call this straight after the backward pass."""
        gradients = {p: p.grad for p in params if p.grad is not None and not p.grad.is_sparse}
        # Well above zero, so that clipping and unscaling cannot round it away.
        self._nonzero = {p: g.abs() > torch.finfo(g.dtype).tiny ** 0.5 for p, g in gradients.items()}

    def remove(self) -> None:
        self._restore_rates()
        for handle in self._handles:
            handle.remove()

    def _before(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        # A subclass that calls super().step fires the hooks twice.
        self._depth += 1
        if self._depth > 1 or self.pending or (self.scale == 1 and not self.multiple):
            return None
        if kwargs.get("closure"):
            return args, kwargs | {"closure": self._then_prepare(kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._then_prepare(args[1]), *args[2:]), kwargs
        self._prepare(first=True)
        return None

    def _after(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        self._depth -= 1
        if self._depth:
            return
        self._steps += 1
        if self._rates:
            self._restore_rates()
        if self.pending:
            self._replace(*self.pending)
        elif self.multiple:
            try:
                self._applied = self._stand_in.after_step(self.multiple)
            except Exception as error:
                self.failure = error

    def _replace(self, params: list[Tensor], point: Tensor) -> None:
        nonzero, self._nonzero, self.pending = self._nonzero, {}, None
        self.masked |= any((was if p.grad is None else was & (p.grad == 0)).any() for p, was in nonzero.items())
        # With no gradients at all, training_step has asked to skip this batch.
        if not self.masked and any(param.grad is not None for param in params):
            assign(params, point)
            self._applied = True

    def _then_prepare(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        """The user's code runs inside the closure. It must see its own learning rate, and may change the weights."""
        calls = count()

        def wrapped() -> Any:
            self._restore_rates()
            loss = closure()
            self._prepare(first=next(calls) == 0)
            return loss

        return wrapped

    def _prepare(self, first: bool) -> None:
        if not self.multiple:
            self._scale_rates()
        elif first:
            self._stand_in.before_step()

    def _scale_rates(self) -> None:
        self._rates = [group.get("lr") for group in self.optimizer.param_groups]
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            if rate is not None:
                group["lr"] = rate * self.scale

    def _restore_rates(self) -> None:
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=False):
            if rate is not None:
                group["lr"] = rate
        self._rates = []
