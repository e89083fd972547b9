"""The loss of given weights on given batches, without side effects and agreed across ranks, and what that cost."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from hybrid_opt.curvature import cost, shards
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, differentiate
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.signal import baseline_loss
from hybrid_opt.curvature.vectors import as_real, flatten, leaf_of, real_leaves, unflatten, visiting, whole_shaped
from hybrid_opt.errors import PeerStoppedError, is_deliberate
from hybrid_opt.runtime.audit import altered, without_inner_hooks
from hybrid_opt.runtime.batches import Kept, Pool, sample_count
from hybrid_opt.runtime.prices import Prices
from hybrid_opt.runtime.weights import all_finite

T = TypeVar("T")
Evaluate = Callable[[Kept], Tensor | None]

# Setting the module's state and the generators aside.
_SECONDS_TO_OPEN = 7e-4


class NoLossError(Exception):
    """`training_step` skipped every batch that was tried."""


class Evaluator:
    """Valid while one replay lasts.

    `decay` is the optimizer's weight decay as a term of the loss, and `floor` the loss's constant part.
    `graph_batches` is how many batches a second-order pass covers. Below 1, it is a part of one.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        params: list[Tensor],
        pool: Pool,
        ranks: Ranks,
        decay: Mapping[Tensor, float | Tensor],
        prices: Prices,
        floor: float,
    ) -> None:
        self.params, self.pool, self.ranks, self.prices = real_leaves(params), pool, ranks, prices
        self.floor, self.graph_batches, self.loss_scale = floor, 1.0, 1.0
        self._evaluate, self._decay = evaluate, decay
        self._objectives: list[Objective] = []
        self._passes, self._seconds = 0.0, _SECONDS_TO_OPEN

    @property
    def seconds(self) -> float:
        """Counted, in the unit of `cost.seconds`."""
        forward = self.prices.forward or 0.0
        priced = sum(objective.passes * (objective.pass_seconds or forward) for objective in self._objectives)
        return self._seconds + self._passes * forward + priced

    def close(self) -> float:
        """Returns the seconds. Each objective refers back to this, and a cycle would keep the replay's tensors."""
        seconds, self._objectives = self.seconds, []
        return seconds

    def spend(self, seconds: float) -> None:
        self._seconds += seconds

    def price(self) -> None:
        if self.prices.forward is None:
            (self.prices.samples,) = self.ranks.mean_of(sample_count(self.pool.recent[-1].batch))
            self._seconds += self.prices.measure(self.on_newest())
        self.graph_batches = min(self.prices.graph_batches, len(self.pool.fit))

    def evaluate(self, kept: Kept) -> Tensor | None:
        """This rank's loss, with its graph."""
        self._passes += 1
        return self._evaluate(kept)

    def losses(self, batches: list[Kept], with_decay: bool = True) -> list[float]:
        """At the present weights. NaN for a batch that is skipped."""
        self._passes += len(batches)
        nothing = self.params[0].new_full((), math.nan)

        def value(kept: Kept) -> Tensor:
            loss = self._evaluate(kept)
            return nothing if loss is None else loss.detach().as_subclass(Tensor).reshape(()).to(nothing.device)

        with usual_kernels():
            penalty, *losses = torch.stack([self._penalty().detach(), *map(value, batches)]).tolist()
        return self.ranks.mean_of(*(loss + (penalty if with_decay else 0.0) for loss in losses))

    def gradients(self, params: list[Tensor], batches: list[Kept]) -> list[Tensor | None]:
        """As a backward pass over these batches would leave them: None, sparse or dense.

        Where the loss is scaled and they overflow, there are none, as a gradient scaler skips that step.
        """
        found = self._scaled_gradients(params, batches)
        if self.loss_scale == 1:
            return found
        parts = [shards.entries(part) for part in found if part is not None]
        is_finite = self.ranks.all(not parts or all_finite(parts))
        return [part / self.loss_scale if is_finite and part is not None else None for part in found]

    def _scaled_gradients(self, params: list[Tensor], batches: list[Kept]) -> list[Tensor | None]:
        found: list[Tensor | None] = [None] * len(params)
        for kept in batches:
            self._passes += 1 + GRADIENT_PASSES
            with usual_kernels():
                loss = self._evaluate(kept)
                if loss is None or not loss.requires_grad:
                    continue
                loss = loss / len(batches) if len(batches) > 1 else loss
                parts = shards.gradients(loss if self.loss_scale == 1 else loss * self.loss_scale, params)
            found = [
                new if old is None else old if new is None else old + new for old, new in zip(found, parts, strict=True)
            ]
        whole = [i for i, param in enumerate(params) if self.ranks.count > 1 and not shards.is_sharded(param)]
        means = self._averaged([params[i] for i in whole], [found[i] for i in whole]) if whole else []
        return list((dict(enumerate(found)) | dict(zip(whole, means, strict=True))).values())

    def _averaged(self, params: list[Tensor], found: list[Tensor | None]) -> list[Tensor | None]:
        shares = self.ranks.mean_of(*(g is not None for g in found), *(g is not None and g.is_sparse for g in found))
        dense = [torch.zeros_like(p) if g is None else g.to_dense() for p, g in zip(params, found, strict=True)]
        means = zip(params, self.ranks.means(list(map(as_real, dense))), strict=True)
        dense = [torch.view_as_complex(mean.clone()) if param.is_complex() else mean for param, mean in means]
        kinds = zip(dense, shares, shares[len(dense) :], strict=False)
        return [mean.to_sparse(1) if sparse else mean if used else None for mean, used, sparse in kinds]

    def on_newest(self, with_decay: bool = False) -> Objective:
        """On the newest batch, whole."""
        loss = self._mean_loss(self.pool.recent[-1:])
        closure = (lambda: loss() + self._penalty()) if with_decay and self._decay else loss
        return self._objective(closure, 1, 1.0)

    def on_groups(self, brief: bool = False) -> Objective:
        """With other batches to draw directions from, unless it is `brief`.

        Decay is left to the guard: beside a plateau's curvature, it would hold every layer still.
        """
        count, share = 1 if brief else max(int(self.graph_batches), 1), min(self.graph_batches, 1.0)
        fit, other = ([kept.part(share) for kept in group[-count:]] for group in (self.pool.fit, self.pool.sketch))
        sketch = self._mean_loss(other, fit) if other and not brief else None
        return self._objective(self._mean_loss(fit), len(fit), share, sketch)

    def over(self, batches: list[Kept]) -> Objective:
        """On as much of these batches as second-order passes use."""
        share, batches = min(self.graph_batches, 1.0), batches[-max(int(self.graph_batches), 1) :]
        return self._objective(self._mean_loss([kept.part(share) for kept in batches]), len(batches), share)

    def metered(self, name: str, objective: Objective, action: Callable[[], T]) -> T:
        """Charge a probe's passes at the price of the first one, which is metered operation by operation."""
        prices, before, usual = self.prices, objective.passes, objective.pass_seconds or 0.0
        if name in prices.probes or prices.surcharge is not None:
            result = action()
        else:
            with cost.metering() as reading:
                result = action()
            (prices.probes[name],) = self.ranks.mean_of(reading.seconds / (objective.passes - before) / usual)
            self._seconds += reading.overhead
        added = (prices.probes[name] - 1) * usual if name in prices.probes else prices.surcharge or 0.0
        self._seconds += added * (objective.passes - before)
        return result

    def baseline_loss(self) -> tuple[float, float | None]:
        """The loss, and that of the same model if it ignored its inputs."""
        with usual_kernels():
            return baseline_loss(self.on_groups())

    def meets_hooks(self, model: nn.Module) -> bool:
        """Whether a pass has a hook on the gradient of a module or an activation."""
        with usual_kernels(), without_inner_hooks(model) as found_any:
            self.on_newest().evaluate()
        return not self.ranks.all(not found_any())

    def hooked(self, model: nn.Module) -> list[bool]:
        """For each parameter, whether such a hook alters its gradient."""
        objective = self.on_newest()
        with usual_kernels(), without_inner_hooks(model):
            loss = objective.evaluate()
        objective.charge(GRADIENT_PASSES)
        raw = self.ranks.mean(flatten(differentiate(loss, self.params)))
        return altered(unflatten(raw, self.params), unflatten(self.gradient(objective), self.params)).tolist()

    def gradient(self, objective: Objective) -> Tensor:
        objective.charge(GRADIENT_PASSES)
        with usual_kernels():
            return self.ranks.mean(flatten(differentiate(objective.evaluate(), self.params)))

    def same_function(self, first: Kept, second: Kept, generator: torch.Generator) -> bool:
        """Tried at a random point, since on a plateau every batch may have the same loss."""
        params = self.params
        noise = [random_weights(param, generator) for param in params]
        self._passes += 2
        try:
            with self.ranks.together(), visiting(params, flatten(params) + flatten(noise)), usual_kernels():
                one, other = (self._mean_loss([kept])().detach() for kept in (first, second))
        except Exception as error:
            if isinstance(error, PeerStoppedError) or (is_deliberate(error) and self.ranks.count == 1):
                raise
            # The loss is under no duty to exist at such a point.
            return self.ranks.all(False)
        # Shuffled rows add up with a few dozen roundings. Half precision rounds different losses to the same number.
        rounding = torch.finfo(one.dtype).eps
        return self.ranks.all(rounding < 1e-6 and bool((one - other).abs() <= 30 * rounding * one.abs() < math.inf))

    def _objective(self, closure: Closure, batches: int, share: float, sketch: Closure | None = None) -> Objective:
        seconds = self.prices.forward and share * self.prices.forward
        made = Objective(
            self.params,
            closure,
            sketch=sketch,
            ranks=self.ranks,
            batches=batches,
            pass_seconds=seconds,
            floor=self.floor,
        )
        self._objectives.append(made)
        return made

    def _penalty(self) -> Tensor:
        terms = (
            shards.parts_of(param) * (rate / 2 * as_real(param).square()).sum() for param, rate in self._decay.items()
        )
        return sum(terms, self.params[0].new_zeros(()))

    def _mean_loss(self, *choices: list[Kept]) -> Closure:
        """Over the first list of batches that `training_step` does not skip altogether."""

        def closure() -> Tensor:
            for batches in choices:
                if losses := [loss.reshape(()) for loss in map(self._evaluate, batches) if loss is not None]:
                    return losses[0] if len(losses) == 1 else torch.stack(losses).mean()
            raise NoLossError

        return closure


def random_weights(param: Tensor, generator: torch.Generator) -> Tensor:
    """Drawn whole, one tensor at a time, so that the generator keeps in step however the ranks' shards differ."""
    shape = whole_shaped(param).shape
    noise = shards.own_part(torch.randn(shape, generator=generator, device="cpu"), leaf_of(param))
    return noise.to(param) / math.sqrt(max(shape[1:].numel(), 1))
