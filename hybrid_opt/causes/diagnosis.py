"""Gathering the evidence for a cause, from kept batches. It changes nothing, and draws on no generator of the run."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import takewhile

import torch
from torch import Tensor, nn

from hybrid_opt.causes.dry_run import can_dry_run, dry_step, persistence
from hybrid_opt.causes.evidence import LONG_LINE, SMALL_BATCH, Evidence, Line, Look, Rounding
from hybrid_opt.curvature import cost
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.signal import baseline_loss
from hybrid_opt.curvature.vectors import flatten, leaf_of, random_like, unflatten, visiting
from hybrid_opt.curvature.vitals import Vitals, survey
from hybrid_opt.methods.optimizer import SAFE_RISE
from hybrid_opt.policy.progress import LEAST_GAIN, MUCH_LEARNT, NOTHING_LEARNT, gain
from hybrid_opt.runtime.batches import sample_count
from hybrid_opt.runtime.evaluator import Evaluator
from hybrid_opt.runtime.runtime import Runtime

# The multiples of the step that are tried.
_SHORTER, _LONGER = [4.0**-power for power in range(1, 11)], [LONG_LINE * 4.0**power for power in range(-1, 9)]
# A loss that changes by less may not have changed at all.
_LEVEL = 1e-5
# More layers without a gradient are not told apart one by one.
_MOST_TESTED = 8
# For the count of work: operations to watch a layer, and passes over the weights to visit a point.
_CALLS_A_LAYER, _TOUCHES = 200, 10


@dataclass
class Diagnosis:
    evaluator: Evaluator
    runtime: Runtime
    # Whether their own steps are the ones being taken. If not, nothing is said of them.
    stepping: bool = True

    def __post_init__(self) -> None:
        pool, self.optimizers = self.evaluator.pool, self.runtime.optimizers
        # Momentum remembers the latest batches, so the judges are the oldest ones and the one that is still to come.
        self._judge = self.evaluator.over([*pool.reference[: len(pool.fit) - 1], pool.recent[-1]])
        self._source = self.evaluator.over(pool.sketch or pool.fit)
        self._params, self._ranks = self.evaluator.params, self.evaluator.ranks
        self._is_half = self._params[0].element_size() == 2

    def evidence(self, known: Evidence, first_weights: Tensor | None, trouble: str, monitored: bool) -> Evidence:
        """`known` holds what the run's history says. The less is wrong, the less is measured."""
        thorough = trouble not in ("routine", "slow")
        with usual_kernels():
            loss, baseline = baseline_loss(self._judge)
        level = known.opening if baseline is None else baseline
        learnt = gain(level, loss, known.floor) if math.isfinite(level) else -math.inf
        home = home_of(self.runtime.model, self._params)
        found = replace(known, now=Look(loss), learnt=learnt, home=home, samples=self._samples())
        contented = learnt > MUCH_LEARNT and not thorough
        if math.isfinite(loss):
            # A recurrent layer's second derivative is dear, and only the report wants it.
            bends = monitored or (thorough and not self.evaluator.prices.surcharge)
            loss, layers = self._survey(order=2 if bends else 1)
            found = replace(found, now=Look(loss, layers), cut_off=self._cut_off(layers))
            found = found if contented or trouble == "routine" else self._with_step(found)
            if monitored and not (found.rounding or self.runtime.host.autocast_dtype or self._is_half):
                found = replace(found, rounding=self._rounding())
        if first_weights is not None and not contented:
            with visiting(self._params, first_weights.to(self._params[0].device)):
                start, layers = self._survey(order=0)
                step = self._step(self._source, fresh=True)[1] if thorough else None
                found = replace(found, first=Look(start, layers, self._line(step, upwards=False)))
        return found

    def _with_step(self, found: Evidence) -> Evidence:
        gradient, step = self._step(self._source)
        found = replace(found, now=replace(found.now, line=self._line(step)))
        if found.stalled or self._is_half:
            found = replace(found, rounding=self._rounding())
        if found.samples < SMALL_BATCH or (found.stalled and found.learnt > NOTHING_LEARNT):
            found = replace(found, noise=self._noise(gradient, step))
        return found

    def _survey(self, order: int) -> tuple[float, list[Vitals]]:
        held = set(self.optimizers.params)
        self._judge.spend(cost.seconds(calls=_CALLS_A_LAYER * len(held) / 2))
        with nullcontext() if order == 2 else usual_kernels():
            return survey(self._judge, self.runtime.model, held, order)

    def _step(self, objective: Objective, fresh: bool = False) -> tuple[Tensor, Tensor | None]:
        """The gradient, and the optimizer's step for it if that can be found."""
        gradient = self.evaluator.gradient(objective)
        if not (self.stepping and can_dry_run(self.optimizers)):
            return gradient, None
        objective.spend(
            cost.seconds(calls=20 * len(self._params), elements=4 * _TOUCHES * len(gradient), dtype=gradient.dtype)
        )
        return gradient, dry_step(self.optimizers, self._params, self._clipped(gradient), fresh)

    def _clipped(self, gradient: Tensor) -> Tensor:
        self.runtime.clip([clipped := gradient.clone()])
        return clipped

    def _line(self, step: Tensor | None, upwards: bool = True) -> Line | None:
        """Shorter steps are tried if this one overshoots, and otherwise much longer ones."""
        if step is None:
            return None
        with visiting(self._params) as origin, usual_kernels():

            def loss_at(multiple: float) -> float:
                return self._loss_at(origin + multiple * step)

            start, at_step = loss_at(0), loss_at(1)
            size = abs(start - self.evaluator.floor)
            safe, slack = start + SAFE_RISE * size, _LEVEL * abs(start)
            overshoots = at_step > safe and (at_step + loss_at(-1)) / 2 > safe
            best, lowest = 1.0, at_step
            for multiple in _SHORTER if overshoots else _LONGER if upwards else ():
                loss = loss_at(multiple)
                if (lowest <= safe and loss > lowest - LEAST_GAIN * size) if overshoots else loss > lowest + slack:
                    break
                best, lowest = multiple, loss
        return Line(start, at_step, best, lowest, overshoots)

    def _noise(self, gradient: Tensor, step: Tensor | None) -> float:
        """In a steady state, noise of covariance C under steps of −P·g holds the loss tr(PC) / 4 above its floor."""
        pool = self.evaluator.pool
        if step is None or not pool.sketch:
            return math.nan
        other, other_step = self._step(self._judge)
        assert other_step is not None
        trace = ((gradient - other) * (other_step - step) * persistence(self.optimizers, self._params)).sum() / 2
        batches = self.evaluator.graph_batches / self.runtime.state.accumulation
        return batches * float(trace) / 4

    def _rounding(self) -> Rounding:
        dtype = self.runtime.host.autocast_dtype or max(self._params, key=Tensor.numel).dtype
        with visiting(self._params) as origin, usual_kernels():
            nudge = torch.finfo(dtype).eps * origin * random_like(origin, torch.Generator().manual_seed(0)).sign()
            here, there = self._loss_at(origin), self._loss_at(origin + nudge)
        return Rounding(str(dtype).removeprefix("torch."), abs(there - here))

    def _cut_off(self, layers: list[Vitals]) -> list[str]:
        """A layer whose output is thrown away gets no gradient either, and needs none."""
        suspects = [layer for layer in layers if layer.stepped and layer.unreached]
        if not self._ranks.same(len(suspects)) or not suspects:
            return []
        with visiting(self._params) as origin, usual_kernels():
            here, parts = self._loss_at(origin), list(zip(self._params, unflatten(origin, self._params), strict=True))

            def matter(chosen: list[Vitals]) -> bool:
                halved = {self.runtime.model.get_parameter(path) for layer in chosen for path in layer.unreached}
                return self._loss_at(flatten([part / 2 if leaf_of(p) in halved else part for p, part in parts])) != here

            if not matter(suspects):
                return []
            return [layer.name for layer in suspects if len(suspects) > _MOST_TESTED or matter([layer])]

    def _loss_at(self, point: Tensor) -> float:
        self._judge.spend(cost.seconds(calls=20, elements=_TOUCHES * len(point), dtype=point.dtype))
        return self._judge.value_at(point)

    def _samples(self) -> int:
        (samples,) = self._ranks.mean_of(sample_count(self.evaluator.pool.recent[-1].batch))
        return round(samples)


def home_of(model: nn.Module, params: list[Tensor]) -> str:
    """The module that holds all of them."""
    trained = {leaf_of(param) for param in params}
    paths = [name.split(".")[:-1] for name, param in model.named_parameters() if param in trained]
    shared = takewhile(lambda level: len(set(level)) == 1, zip(*paths, strict=False))
    return ".".join(level[0] for level in shared) or type(model).__name__
