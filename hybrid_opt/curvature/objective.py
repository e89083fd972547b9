"""The loss as a function of one parameter vector."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, Autograd, Derivatives, differentiate
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.shards import is_sharded
from hybrid_opt.curvature.trace import Trace, graph_nodes
from hybrid_opt.curvature.vectors import assign, flatten, leaf_of, normalized, random_like, real_leaves, visiting
from hybrid_opt.errors import UnsupportedLossError, is_deliberate, is_out_of_memory

Closure = Callable[[], Tensor]

# What Python adds to a pass: moving the weights, and the replay or the Trainer around the model.
_OVERHEAD_SECONDS = 1e-4
# What a tensor subclass adds to a pass, for each operation of the backward pass.
_SUBCLASS_SECONDS = 5e-6


@dataclass(frozen=True)
class Pass:
    """One pass over one batch: its cost, the bytes that it makes, and whether the meter can watch all of it."""

    seconds: float
    made: float
    meterable: bool
    reading: cost.Reading


class Objective:
    """`closure` as a function of `params`, averaged over `ranks`.

    `sketch` is the loss on other data. Directions that are drawn from it are not fitted to the noise of the batch
    that judges them. `batches` is how many batches one call of either closure covers.
    `floor` is the loss's constant part.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        closure: Closure,
        *,
        sketch: Closure | None = None,
        ranks: Ranks | None = None,
        batches: int = 1,
        pass_seconds: float | None = None,
        floor: float = 0.0,
    ) -> None:
        self.params = real_leaves(params)
        self.size = sum(p.numel() for p in self.params)
        self.ranks, self.floor = ranks or Ranks(), floor
        self.passes, self.pass_seconds = 0.0, pass_seconds
        self._closure, self._sketch, self._batches = closure, sketch, batches

    @property
    def has_sketch(self) -> bool:
        return self._sketch is not None

    def charge(self, passes: float) -> None:
        self.passes += passes * self._batches

    def spend(self, seconds: float) -> None:
        """Charge for work outside the model, given by `cost.seconds`."""
        if self.pass_seconds:
            self.passes += seconds / self.pass_seconds

    def calibrate(self) -> float:
        """What one pass over one batch costs, in the unit of `cost.seconds`. Measured once."""
        if self.pass_seconds is None:
            (self.pass_seconds,) = self.ranks.mean_of(self.measure().seconds)
        return self.pass_seconds

    def measure(self) -> Pass:
        """Meter this rank's loss and its gradient."""
        self.charge(GRADIENT_PASSES)
        try:
            with cost.metering() as reading:
                differentiate(self.evaluate(), self.params)
            passes = 1 + GRADIENT_PASSES
        except RuntimeError as error:
            # Sharded ranks could not agree to try again.
            if is_out_of_memory(error) or any(is_sharded(leaf_of(param)) for param in self.params):
                raise
            # Some tensor subclasses cannot be made under the meter. The backward pass makes none.
            loss, passes = self.evaluate(), GRADIENT_PASSES
            with cost.metering() as reading:
                differentiate(loss, self.params)
        passes, meterable = passes * self._batches, passes > GRADIENT_PASSES
        subclass = 0.0 if meterable else reading.calls / self._batches * _SUBCLASS_SECONDS
        return Pass(reading.seconds / passes + subclass + _OVERHEAD_SECONDS, reading.made / passes, meterable, reading)

    def derivatives(self, *, find_layers: bool = False) -> Derivatives:
        """The closure's own closed form where it offers one, and autograd's otherwise."""
        closed_form = getattr(self._closure, "closed_form", None)
        return closed_form() if closed_form else self.autograd(find_layers=find_layers)

    def autograd(self, *, sketch: bool = False, find_layers: bool = False) -> Autograd:
        with Trace(self.params, find_layers) as trace:
            loss = self._evaluate(self._sketch if sketch and self._sketch else self._closure)
        if not loss.requires_grad:
            raise ValueError("the loss does not depend on the parameters; return it without detach() or no_grad()")
        return Autograd(loss, self.params, trace, self.charge)

    def evaluate(self) -> Tensor:
        """This rank's loss at the current weights."""
        return self._evaluate(self._closure)

    def value_at(self, point: Tensor) -> float:
        """The loss at a trial point, infinite outside its domain. Call it inside `visiting`."""
        return self.loss_at(point)[0]

    def loss_at(self, point: Tensor) -> tuple[float, Tensor]:
        """`value_at`, and this rank's loss with its graph."""
        loss = self._trial(point)
        return self._average(loss), loss

    def slope_at(self, point: Tensor, restrict: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The loss and its restricted gradient, left on the device. Outside its domain, infinity and zeros."""
        loss = self._trial(point)
        self.charge(GRADIENT_PASSES)
        gradient = restrict(flatten(differentiate(loss, self.params)) if loss.requires_grad else 0 * point)
        joined = self.ranks.mean(torch.cat([loss.detach().to(gradient)[None], gradient]))
        inside = joined.sum().isfinite()
        return joined[0].where(inside, math.inf), joined[1:].where(inside, 0.0)

    def _trial(self, point: Tensor) -> Tensor:
        assign(self.params, point)
        try:
            return self._evaluate(self._closure)
        except (RuntimeError, ValueError, AssertionError) as error:
            # A negative scale, a singular matrix or a failed check for NaN only says that the trial went too far.
            if is_deliberate(error) or is_out_of_memory(error):
                raise
            return point.new_full((), math.inf)

    def _average(self, loss: Tensor) -> float:
        (value,) = self.ranks.mean_of(float(loss.detach()))
        return value if math.isfinite(value) else math.inf

    def verify_curvature(self) -> None:
        """Raise if a custom autograd Function gives a wrong second derivative, which it does silently."""
        local = self.autograd()
        custom = [node for node in graph_nodes(local.loss) if isinstance(node, BackwardCFunction)]
        # A module's backward hook is one too, but computes nothing of the loss.
        if all(type(node).__name__.startswith("BackwardHookFunction") for node in custom):
            return
        direction = normalized(random_like(local.gradient, torch.Generator().manual_seed(0)))
        assert direction is not None
        product = local.products(direction[None])[0]
        with visiting(self.params) as origin:
            width = torch.finfo(origin.dtype).eps ** (1 / 3) * max(1.0, float(origin.norm()))
            ends = []
            for sign in (1, -1):
                assign(self.params, origin + sign * width * direction)
                ends.append(self.autograd().gradient)
        difference = (ends[0] - ends[1]) / (2 * width)
        if (product - difference).norm() > 0.1 * difference.norm() + width * local.gradient.norm():
            raise UnsupportedLossError(
                "the second derivative of a custom autograd Function disagrees with finite differences; "
                "write its backward with differentiable torch operations"
            )

    def _evaluate(self, closure: Closure) -> Tensor:
        self.charge(1.0)
        loss = closure()
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"a tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(f"the closure must return the loss as a tensor with one element, but returned {found}")
        return loss.reshape(())
