"""Whether the user's loop clears the gradients between two steps, and in the right place."""

import math
import weakref
from functools import partial

from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from hybrid_opt.causes.cause import NO_GRADIENT, UNCLEARED, Cause, listed
from hybrid_opt.curvature.shards import entries
from hybrid_opt.curvature.vectors import stacked

_CLEAR_FIRST = "Call `optimizer.zero_grad()` in every step, before `backward()`. If a closure calls that, do it there."


class Clearing:
    """Watches the real backward passes from one step of an optimizer to its next.

    Between the two, one of them must find the last step's gradient gone. Others may add to that, as under accumulation.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        params = [param for group in optimizer.param_groups for param in group["params"]]
        # For each parameter, the norms that its backward passes found, and the norm that the last one left.
        self._found: dict[Tensor, list[Tensor]] = {}
        self._left: dict[Tensor, Tensor] = {}
        self._latest: dict[Tensor, Tensor] = {}
        # A loop may clear a gradient, and then put another in its place for the backward pass to add to.
        self._last = {param: weakref.ref(param.grad) for param in params if param.grad is not None}
        self._handles = [
            handle
            for param in params
            if param.requires_grad and not is_lazy(param)
            for handle in (
                param.register_hook(partial(self._before, param)),
                param.register_post_accumulate_grad_hook(self._after),
            )
        ]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _before(self, param: Tensor, gradient: Tensor | None) -> None:
        is_last = param in self._last and self._last[param]() is param.grad
        self._latest[param] = _norm(param).nan_to_num(math.inf, math.inf) if is_last else _zero(param)

    def _after(self, param: Tensor) -> None:
        """A call of autograd.grad never gets here."""
        if param in self._latest:
            self._found.setdefault(param, []).append(self._latest.pop(param))
            self._left[param] = _norm(param)

    def verdict(self, model: nn.Module) -> Cause | None:
        """Just before the next step."""
        self.remove()
        if not self._found:
            return None
        figures = [stacked([stacked(found).min(), self._left[p], _norm(p)]) for p, found in self._found.items()]
        least, left, now = stacked(figures).cpu().T
        names = {id(param): name.rpartition(".")[0] or name for name, param in model.named_parameters()}
        where = [names.get(id(param), "a parameter outside the model") for param in self._found]
        if stale := [name for name, norm in zip(where, least.tolist(), strict=True) if norm > 0]:
            seen = (
                f"The backward pass found the last step's gradient still there, with a norm of {least.norm():.3g}, and "
                "added to it. So each step follows the sum of all earlier gradients."
            )
            return Cause(UNCLEARED, listed(stale), seen, _CLEAR_FIRST)
        # A loop may drop a gradient that is not finite on purpose.
        if left.isfinite().all() and left.any() and not now.any():
            seen = f"The backward pass left a gradient with a norm of {left.norm():.3g}, but the step found it cleared."
            return Cause(NO_GRADIENT, listed(where), seen, f"{_CLEAR_FIRST} Do not call it between that and the step.")
        return None


def _zero(param: Tensor) -> Tensor:
    return param.new_zeros(()).abs().float()


def _norm(param: Tensor) -> Tensor:
    return _zero(param) if param.grad is None else entries(param.grad.detach()).norm().float()
