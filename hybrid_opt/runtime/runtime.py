"""One fit's weights, optimizers and kept batches, and the count of the work that is done on them."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sizes import spare_bytes
from hybrid_opt.curvature.vectors import as_real, real_leaves
from hybrid_opt.runtime.annealing import Annealing, Rate
from hybrid_opt.runtime.batches import Kept, Pool, copy_batch, sample_count
from hybrid_opt.runtime.clipping import Clipping
from hybrid_opt.runtime.evaluator import Evaluator, random_weights
from hybrid_opt.runtime.host import Host
from hybrid_opt.runtime.isolation import with_attributes
from hybrid_opt.runtime.optimizer_state import OptimizerState, beyond_copying, step_with
from hybrid_opt.runtime.optimizers import SLOWER_THAN_ANOTHER_RULE, Optimizers, is_trainable, rate_of
from hybrid_opt.runtime.prices import Prices
from hybrid_opt.runtime.replay import Replay
from hybrid_opt.runtime.weights import Snapshot, Weights

_AMPLE_ROOM = 10


class Fit(Protocol):
    """What the runtime needs to know of the fit, and where it reports its work."""

    @property
    def step(self) -> int: ...

    @property
    def planned(self) -> float:
        """Infinite where the steps are not known."""

    @property
    def end(self) -> float:
        """The planned steps, or in fast mode those that `max_time` has room for."""

    @property
    def length(self) -> float:
        """The planned steps, or else those so far."""

    @property
    def floor(self) -> float:
        """The loss's constant part."""

    def add_work(self, work: float) -> None: ...


@dataclass(frozen=True)
class Problem:
    """What a survey of the loss found."""

    # Whether every batch gives the same loss.
    exact: bool = False
    # The passes of one Gauss-Newton iteration. None if the loss has no squares, or their gradients are too dear.
    residual_passes: float | None = None


@dataclass
class FirstWeights:
    """Those of step 0, on the CPU, for the optimizers' parameters at `positions`."""

    weights: Snapshot
    positions: list[int]
    # Whether the whole model is being trained. Beside a frozen part, the rest is taken to be pretrained too.
    whole: bool


@dataclass
class RuntimeState:
    generator: torch.Generator
    # Which of the optimizers' parameters are trained, and so held by snapshots.
    positions: list[int] = field(default_factory=list)
    # The layers' buffers that a pass writes to, beside running statistics. Snapshots hold them too.
    layer_buffers: list[str] = field(default_factory=list)
    # Those among the parameters that Newton-type methods leave alone.
    exempt: list[int] = field(default_factory=list)
    # What the user's code was seen to do to a parameter, by position, and whether its optimizer's own step was seen.
    objections: dict[int, str] = field(default_factory=dict)
    observed: bool = False
    # Learnt by counting, where the loader has no length.
    epoch_length: float = math.inf
    # Whether small batches are used several at a time. Running out of memory ends that.
    grouped: bool = True
    # The batches that the optimizer's latest step took.
    accumulation: int = 1
    # After a fault that may pass, the step from which replays are tried again.
    retry_at: int = 0
    problem: Problem | None = None
    prices: Prices = field(default_factory=Prices)
    first: FirstWeights | None = None
    # What the user's own code was seen to do to the gradient's size.
    clipping: Clipping | None = None
    # In fast mode, from its first step until it steps aside.
    annealing: Annealing | None = None
    pool: Pool | None = None


class Runtime:
    """A fault can end `replayable` or `second_order`. They are not stored: a resumed run may have been mended."""

    def __init__(
        self,
        state: RuntimeState,
        host: Host,
        replay: Replay,
        ranks: Ranks,
        fit: Fit,
    ) -> None:
        self.state, self.host, self.replay, self.ranks, self._fit = state, host, replay, ranks, fit
        optimizers = self.optimizers = Optimizers(host.optimizers)
        self.replayable, self.second_order = True, not optimizers.is_sharded
        self.model: nn.Module = host.model
        self.weights = Weights(self.model, optimizers, state.positions, state.layer_buffers, ranks)
        self._seconds = 0.0
        # The modules that were in training mode when batches began to be kept.
        self._training: list[nn.Module] | None = None

    @property
    def pool(self) -> Pool | None:
        return self.state.pool

    @property
    def can_replay(self) -> bool:
        return self.replayable and self._fit.step >= self.state.retry_at

    @property
    def can_compare(self) -> bool:
        return self.can_replay and self.pool is not None

    @property
    def can_shadow(self) -> bool:
        """Whether a copy of the user's optimizer would step as they do."""
        return self.can_replay and not (self.state.objections or beyond_copying(self.optimizers))

    @property
    def floor(self) -> float:
        return self._fit.floor

    @property
    def may_consume(self) -> bool:
        """Whether a replay may use up an iterator's items, on any rank. Only a stall is worth that."""
        return not self.ranks.all(not self.replay.may_consume)

    @property
    def problem(self) -> Problem:
        return self.state.problem or Problem()

    @property
    def free_positions(self) -> list[int]:
        exempt = set(self.state.exempt)
        return [position for position in self.state.positions if position not in exempt]

    @property
    def free_params(self) -> list[Tensor]:
        return self.optimizers.at(self.free_positions)

    @property
    def judges(self) -> list[Kept]:
        """The batches on which two sets of weights are compared. Where all are the same, one will do."""
        assert self.pool is not None
        return self.pool.reference[-1:] if self.problem.exact else self.pool.reference

    @property
    def planned(self) -> float:
        return self._fit.planned

    @property
    def end(self) -> float:
        return self._fit.end

    @property
    def epoch_steps(self) -> float:
        return self.state.epoch_length / self.state.accumulation

    @property
    def schedulers(self) -> list[tuple[Any, float]]:
        """The user's, each with the most calls that are to come."""
        steps, per_epoch = self.planned - self._fit.step, self.epoch_steps if self.epoch_steps < math.inf else 1.0
        return [(one, steps / per_epoch if interval == "epoch" else steps) for one, interval in self.host.schedules]

    @property
    def first_repeat(self) -> float:
        """The step from which batches may come again. A stream of unknown length may go round at any time."""
        return self.epoch_steps if self.epoch_steps < math.inf else 0.0

    @property
    def trainable_positions(self) -> list[int]:
        """A schedule that has run down to zero freezes nothing where fast mode sets the rates."""
        found = self.optimizers.trainable_positions
        return self.state.positions if self.state.annealing and not found else found

    @property
    def learning_rate(self) -> float:
        """Of the user's fastest group. In fast mode, it is the peak of their schedule."""
        annealing = self.state.annealing
        return annealing.unit if annealing else max(map(rate_of, self.optimizers.groups), default=0.0)

    @cached_property
    def room(self) -> float:
        """The copies of the weights that fit beside the user's own training, on every rank."""
        params = list(map(as_real, self.weights.params))
        size = sum(param.numel() * max(param.element_size(), 4) for param in params)
        own = min(spare_bytes(self.host.device) / max(size, 1), _AMPLE_ROOM)
        return next(copies for copies in range(_AMPLE_ROOM, -1, -1) if self.ranks.all(copies <= max(own, 0)))

    def learning_rates(self, own: bool, annealed: bool = True) -> list[Rate | None]:
        """Of each group, for an arm whose rate is 1. `own` is for the user's optimizer at the user's own rate."""
        groups, annealing = self.optimizers.groups, self.state.annealing
        if annealing is None or not annealed:
            return [group.get("lr") for group in groups]
        return list((annealing.own_rates if own else annealing.rates)(groups, self._fit.step, self.end))

    def rates_for_others(self) -> list[float]:
        """Of each group, for a step rule that is not the user's. Rates under two rules differ only by their units."""
        rates, annealing = [rate_of({"lr": rate}) for rate in self.learning_rates(own=False)], self.state.annealing
        if len(rates) == 1:
            return rates
        peaks, rules = annealing.peaks if annealing else rates, self.optimizers.rules()
        tops = {rule: max(peak for peak, own in zip(peaks, rules, strict=True) if own == rule) for rule in set(rules)}
        factors = {rule: max(peaks) / top for rule, top in tops.items() if top * SLOWER_THAN_ANOTHER_RULE > max(peaks)}
        return [rate * factors.get(rule, 1.0) for rate, rule in zip(rates, rules, strict=True)]

    def optimizer_rates(self, rate: float, scale: float = 1.0, annealed: bool = True) -> dict[int, Rate]:
        """By the id of each group that has one, for the user's optimizer at a multiple of its own."""
        found = {}
        for group, base in zip(self.optimizers.groups, self.learning_rates(rate == 1, annealed), strict=True):
            if base is not None:
                # A compiled or captured step must go on getting a tensor.
                if isinstance(group["lr"], Tensor) and not isinstance(base, Tensor):
                    base = torch.full_like(group["lr"], base)
                found[id(group)] = base * (rate * scale)
        return found

    def step_copy(self, moments: OptimizerState, gradients: dict[int, Tensor], rates: dict[int, Rate]) -> None:
        """The user's optimizer steps with these moments in place of its own. Empty ones start from those."""
        moments[:] = moments or self.weights.optimizer_state()
        params = self.optimizers.params
        step_with(
            self.optimizers, self.weights.params, moments, rates, {params[i]: one for i, one in gradients.items()}
        )

    def clip(self, gradients: list[Tensor]) -> None:
        """In place, as the real step does."""
        self.host.clipping.apply(gradients)
        if self.state.clipping:
            self.state.clipping.apply(gradients)

    def follow(self, positions: list[int]) -> None:
        """Other parameters are trained from here on."""
        state = self.state
        if not set(positions) <= set(state.positions):
            vars(self).pop("room", None)
        state.positions, state.exempt, state.problem = positions, [], None
        state.prices = Prices()
        self.weights = Weights(self.model, self.optimizers, positions, state.layer_buffers, self.ranks)

    def keep_first_weights(self) -> None:
        if positions := [i for i, param in enumerate(self.optimizers.params) if is_trainable(param)]:
            params = Weights(self.model, self.optimizers, positions).offloaded().params
            whole = len(params) == sum(param.numel() > 0 for param in self.model.parameters())
            self.state.first = FirstWeights(Snapshot(params), positions, whole)

    def first_weights(self) -> list[Tensor] | None:
        """Of the free parameters, if they are still kept."""
        kept = dict(zip(first.positions, first.weights.params, strict=True)) if (first := self.state.first) else {}
        wanted = self.free_positions
        return [kept[position] for position in wanted] if kept.keys() >= set(wanted) and kept else None

    def perturbed(self) -> Snapshot:
        """The present weights, plus random ones."""
        made = self.weights.snapshot()
        for part, param in zip(made.params, real_leaves(self.weights.params), strict=True):
            part.add_(random_weights(param, self.state.generator))
        return made

    def draw_seed(self) -> int:
        return int(torch.randint(2**31 - 1, (), generator=self.state.generator, device="cpu"))

    def keep_batch(self, batch: Any, index: int, fitted: bool) -> Pool:
        state = self.state
        if state.pool is None:
            (samples,) = self.ranks.mean_of(sample_count(batch))
            state.pool = Pool.sized_for(samples, state.epoch_length, state.grouped)
        if self._training is None or not state.pool.recent:
            self._training = [module for module in self.model.modules() if module.training]
        state.pool.add(Kept(copy_batch(batch), index, self.draw_seed()), state.accumulation, fitted)
        return state.pool

    def drop_batches(self, crowded: bool = False) -> None:
        self.state.pool = None
        self.state.grouped &= not crowded

    @contextmanager
    def evaluator(self, first_order: bool = False) -> Iterator[Evaluator]:
        """Its work is counted when the block ends. A `first_order` one runs its passes as the real step does."""
        assert self.pool is not None
        floor, length, params = self._fit.floor, self._fit.length, self.free_params or self.weights.params
        with self._as_in_training(), self.replay.session(params, first_order) as evaluate:
            decay = self.optimizers.penalties(length)
            evaluator = Evaluator(evaluate, params, self.pool, self.ranks, decay, self.state.prices, floor)
            evaluator.loss_scale = self.host.scaler.get_scale() if first_order and self.host.scaler else 1.0
            try:
                with self.weights.finding_layer_buffers() if self.state.prices.forward is None else nullcontext():
                    evaluator.price()
                yield evaluator
            finally:
                self._seconds += evaluator.close()

    @contextmanager
    def _as_in_training(self) -> Iterator[None]:
        """A replay may be due while the user's validation has the model in evaluation mode."""
        with ExitStack() as stack:
            for module in () if self.model.training else self._training or ():
                stack.enter_context(with_attributes(module, training=True))
            yield

    @property
    def step_seconds(self) -> float:
        """A step of the user's optimizer, in the counted seconds of a replay. It is the unit of work."""
        return self.state.prices.adam_step(self.state.accumulation)

    @property
    def pass_work(self) -> float:
        """One forward pass over one batch."""
        return (self.state.prices.forward or 0.0) / self.step_seconds

    def in_work(self, seconds: float) -> float:
        """Averaged, since ranks can take different routes to the same product."""
        return self.ranks.mean_of(seconds)[0] / self.step_seconds

    def spend(self, seconds: float) -> None:
        self._seconds += seconds

    def take_work(self) -> float:
        """All that has been counted since the last call. It is added to the fit's."""
        work, self._seconds = self.in_work(self._seconds), 0.0
        self._fit.add_work(work)
        return work
