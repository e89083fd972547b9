"""`Hybrid`: the engine's calls, from the loss of a batch and from the optimizer's own hooks."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.engine.engine import Engine
from hybrid_opt.engine.interface import Mode, Record, Results, checked_settings
from hybrid_opt.engine.state import Settings, State
from hybrid_opt.engine.support import hookless, optimizer_obstacle, refusal
from hybrid_opt.errors import UsageError
from hybrid_opt.hosts.loop.backward import watch_backward
from hybrid_opt.hosts.loop.host import LoopHost
from hybrid_opt.hosts.loop.validation import FunctionValidator, Validate
from hybrid_opt.hosts.loop.wandb_run import WandbLogger
from hybrid_opt.methods.choice import Entrant
from hybrid_opt.policy.journal import STEERING
from hybrid_opt.policy.validator import Metric
from hybrid_opt.reporting.record import record_path
from hybrid_opt.runtime.host import LossFunction
from hybrid_opt.runtime.optimizers import Optimizers
from hybrid_opt.runtime.replay import checked_loss

# In steps. A term may join the loss at any time.
_AUDIT_INTERVAL = 100


class Hybrid(Results):
    """`HybridOptimization` for any training loop. Call `hybrid.loss(batch)` in place of your own loss.

    Your backward pass, clipping, accumulation, autocast, gradient scaler and scheduler calls stay as they are.

    Args:
        model: Yours, wrapped or not.
        optimizer: Yours, or a list of several that share one loss.
        loss_fn: `loss_fn(model, batch)` returns the loss. It is also called on earlier batches and other weights.
        mode: "auto", "fast", "monitor" or "always", as for `HybridOptimization`.
        total_steps: The optimizer steps that you plan. Fast mode's decay ends there.
        validate: `validate(model)` returns a number, lower being better. No other steps may make it worse.
        wandb_run: A W&B run, which gets the metrics, eigenvalues and tables.

    The other arguments are those of `HybridOptimization`. `guard=None` leaves `validate` unprotected.
    In "always" mode, your optimizer takes any step that accumulates fewer batches than the one before.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | Sequence[Optimizer],
        loss_fn: LossFunction,
        mode: Mode = "auto",
        *,
        total_steps: int | None = None,
        validate: Validate | None = None,
        wandb_run: Any = None,
        subspace: str | UserSubspace = "auto",
        coarse_dim: int | float | None = None,
        rank: int | None = None,
        seed: int = 0,
        patience: int = 20,
        record: Record = None,
        budget: float | None = 2.0,
        guard: str | None = "auto",
        candidates: Sequence[Entrant] | None = None,
        compare: bool = False,
    ) -> None:
        optimizers = list(optimizer) if isinstance(optimizer, list | tuple) else [optimizer]
        _check_arguments(model, optimizers, loss_fn, total_steps, validate, wandb_run, guard)
        self._prepare(
            mode,
            checked_settings(mode, subspace, coarse_dim, rank, seed, patience, record, budget, candidates, compare),
            record,
        )
        host, self._loss_fn = LoopHost(model, optimizers, loss_fn, total_steps and int(total_steps)), loss_fn
        validator = FunctionValidator(host, validate, Metric("the validation loss", 1), guard is None)
        self._join(host, validator, [WandbLogger(wandb_run)] if wandb_run else [])
        # One whose `finish` was forgotten would go on asking for its own loss.
        for member in host.optimizers:
            for hook in list(getattr(member, "_optimizer_step_pre_hooks", {}).values()):
                if isinstance(earlier := getattr(hook, "__self__", None), Hybrid):
                    earlier._close(keeps_weights=True)
        self._listen()

    def _prepare(self, mode: str, settings: Settings, record: Record) -> None:
        self._mode, self._settings, self._record, self._state = mode, settings, record, State.fresh(mode, settings)
        self._engine: Engine | None = None
        self._is_loaded = False
        self._handles: list[Any] = []
        # The batch under way: its loss, and the optimizers that have stepped on it.
        self._loss: Tensor | None = None
        self._stepped: set[Optimizer] = set()
        # How many calls of `step` are under way.
        self._depth = 0
        # Whether that loss has had no backward pass yet, and whether the model was in training mode for the latest one.
        self._awaits_backward = self._was_training = False
        self._audit = ExitStack()
        self._obstacle: str | None = None
        # Open while validated weights are on show. And the parameters' counts of writes, after the latest step.
        self._shown, self._versions = ExitStack(), list[int]()

    def _join(self, host: LoopHost, validator: FunctionValidator, loggers: list[Any]) -> None:
        if self._mode in STEERING and (obstacle := optimizer_obstacle(Optimizers(host.optimizers))):
            raise refusal(obstacle)
        self._host, self._validator, self._loggers = host, validator, loggers

    def loss(self, batch: Any) -> Tensor:
        """Of `loss_fn` on this batch. Call `backward` on it, and step your optimizer as usual."""
        host = self._host
        if not torch.is_grad_enabled():
            return self._loss_fn(host.wrapped, batch)
        # An earlier graph may still need the weights as they are, and a validation's batch must not be trained on.
        is_evaluated = self._was_training and not host.model.training
        if begins := not (self._awaits_backward or is_evaluated):
            self._begin_batch(batch)
        loss = checked_loss(self._loss_fn(host.wrapped, batch))
        loss.register_hook(partial(self._on_backward, loss.detach(), host.model.training))
        if begins and self._engine:
            self._engine.before_backward(loss, counts=False)
            self._loss, self._awaits_backward = loss.detach(), True
            if self._state.journal.steers and self._state.journal.step % _AUDIT_INTERVAL == 0:
                self._audit = watch_backward(loss, set(Optimizers(host.optimizers).params), self._on_other_terms)
        return loss

    def validate(self) -> float:
        """Calls `validate` on the weights that you should see, and returns its value. Call it on every rank.

        They stay in the model until the next `loss`, so a checkpoint that you save now holds them.
        """
        if not self._validator.is_possible:
            raise UsageError("Hybrid has nothing to validate with. Pass validate=, a function of the model.")
        if not (engine := self._engine or (self._start() if self._is_loaded else None)):
            return self._validator.call()
        self._shown.close()
        self._shown.enter_context(engine.validating())
        value = self._validator.latest = self._validator.call()
        engine.end_validation(lambda: {"validation": value})
        self._versions = []
        return value

    def finish(self) -> None:
        """Closes the record, and prints what happened. Call it on every rank.

        If the guard holds weights that validate better, they are put into the model. But weights that you have loaded
        since the last step stay as they are.
        """
        engine, pairs = self._engine, zip(self._versions, self._read_versions(), strict=False)
        self._close(keeps_weights=bool(self._versions) and all(then != now for then, now in pairs))
        if engine and engine.containment.ranks.index == 0:
            engine.tell(lambda level, text: print(text))

    def _close(self, keeps_weights: bool) -> None:
        self._shown.close()
        if engine := self._engine:
            self._end_batch(steps=int(not self._handles))
            engine.end(self._state.journal.step, keeps_weights)
            for logger in self._loggers:
                if isinstance(logger, WandbLogger):
                    engine.containment.feature("its last metrics in W&B", logger.flush)
        self._engine = None
        for handle in self._handles:
            handle.remove()
        self._handles = []

    def _read_versions(self) -> list[int]:
        return [param._version for param in Optimizers(self._host.optimizers).params if param.requires_grad]

    def _begin_batch(self, batch: Any) -> None:
        self._shown.close()
        self._host.observe_precision()
        with torch.autocast(self._host.device.type, enabled=False):
            engine = self._engine or self._start()
            # An optimizer without hooks cannot be seen to step. Cleared gradients show a step that was skipped.
            groups = (group for member in self._host.optimizers for group in member.param_groups)
            is_cleared = self._loss is not None and all(p.grad is None for one in groups for p in one["params"])
            self._end_batch(steps=int(is_cleared or not self._handles))
            self._follow_plan(engine)
            self._start_batch(engine, batch)
        # Autocast keeps its casts of the weights, which may have moved since.
        torch.clear_autocast_cache()

    def _on_backward(self, loss: Tensor, training: bool, gradient: Tensor) -> None:
        self._loss, self._was_training, self._awaits_backward = loss, training, False
        self._host.observe_backward(gradient)

    def _on_other_terms(self) -> None:
        self._obstacle = "your backward pass has a term that loss_fn lacks; let loss_fn return the whole loss"

    def state_dict(self) -> dict[str, Any]:
        """Save it beside the model's and the optimizer's."""
        return self._state.to_dict(with_batches=True)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._shown.close()
        self._versions = []
        self._state, self._is_loaded = State.from_dict(state_dict, self._mode, self._settings), True
        if self._engine:
            self._engine.reload(self._state)
            self._listen()

    def _start(self) -> Engine:
        host, optimizers = self._host, Optimizers(self._host.optimizers)
        if not host.is_sharded:
            self._settings.choice.check_memory(optimizers.trainable_size, host.device)
        ranks = Ranks(host.device)
        outputs = (self._loggers, record_path(self._record, os.getcwd())) if ranks.index == 0 else ([], None)
        engine = self._engine = Engine(self._state, host, self._validator, ranks, *outputs)
        engine.start(type(host.model).__name__, self._state.journal.step)
        self._listen()
        return engine

    def _start_batch(self, engine: Engine, batch: Any) -> None:
        if self._is_loaded:
            self._host.batches_in_step = self._state.runtime.accumulation
        if self._is_loaded and (pool := self._state.runtime.pool):
            pool.move_beside(batch)
        self._is_loaded, self._host.batches = False, self._host.batches + 1
        engine.start_batch(batch, self._host.batches - 1, self._state.journal.step)

    def _listen(self) -> None:
        """Before and after the engine's own hooks."""
        for handle in self._handles:
            handle.remove()
        self._handles = []
        for member in () if hookless(Optimizers(self._host.optimizers)) else self._host.optimizers:
            before = member.register_step_pre_hook(self._before_step)
            member._optimizer_step_pre_hooks.move_to_end(before.id, last=False)  # type: ignore[attr-defined]
            self._handles += [before, member.register_step_post_hook(self._after_step)]

    def _follow_plan(self, engine: Engine) -> None:
        if self._state.journal.step >= self._host.total_steps:
            message = (
                f"Training goes on past total_steps={self._host.total_steps}, with no decay. Pass the full length."
            )
            if self._state.runtime.annealing:
                warnings.warn(f"HybridOptimization: {message}", RuntimeWarning, stacklevel=4)
            self._host.total_steps = math.inf
            engine.start_epoch()

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        self._shown.close()
        closure = kwargs.get("closure") or next(filter(callable, args[1:2]), None)
        # A subclass that calls super().step fires the hooks twice.
        if not (closure or self._depth):
            self._see_gradients(optimizer)
        self._depth += 1
        if not closure or self._depth > 1:
            return None
        seen = partial(self._run_closure, optimizer, closure)
        return (args, kwargs | {"closure": seen}) if kwargs.get("closure") else ((args[0], seen, *args[2:]), kwargs)

    def _run_closure(self, optimizer: Optimizer, closure: Callable[[], Any]) -> Any:
        found = closure()
        self._see_gradients(optimizer)
        return found

    def _see_gradients(self, optimizer: Optimizer) -> None:
        self._audit.close()
        if self._loss is None:
            raise UsageError(
                "optimizer.step() was called with no hybrid.loss(batch) before it. Compute the loss with that, or call "
                "hybrid.finish() to go on without it."
            )
        if self._engine:
            self._engine.before_step(optimizer)

    def _after_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        self._stepped.add(optimizer)
        if not self._depth and len(self._stepped) == len(self._host.optimizers):
            with torch.autocast(self._host.device.type, enabled=False):
                self._end_batch(steps=1)

    def _end_batch(self, steps: int) -> None:
        loss, self._loss, self._stepped, self._depth = self._loss, None, set(), 0
        self._awaits_backward = False
        self._audit.close()
        if self._engine and loss is not None:
            if steps:
                self._host.batches_in_step, self._host.batches = self._host.batches, 0
            self._engine.end_batch(loss, steps, self._state.journal.step + steps == self._host.total_steps)
            if self._obstacle:
                self._engine.only_watch(self._obstacle)
            self._versions = self._read_versions() if self._engine.is_guarding else []


def _check_arguments(
    model: Any, optimizers: list[Any], loss_fn: Any, total_steps: Any, validate: Any, wandb_run: Any, guard: Any
) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    if not optimizers or not all(hasattr(one, "param_groups") for one in optimizers):
        raise TypeError("optimizer must be a torch optimizer, or a list of them. It comes after the model")
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of (model, batch), not {loss_fn!r}")
    if total_steps is not None and (
        isinstance(total_steps, bool) or not isinstance(total_steps, Integral) or int(total_steps) < 1
    ):
        raise ValueError(f"total_steps must be a whole number of optimizer steps, or None, not {total_steps!r}")
    if validate is not None and not callable(validate):
        raise TypeError(f"validate must be a function of the model, or None, not {validate!r}")
    if wandb_run is not None and not hasattr(wandb_run, "define_metric"):
        raise TypeError(f"wandb_run must be what wandb.init() returns, not {wandb_run!r}")
    if guard not in ("auto", None):
        raise ValueError(f'guard must be "auto" or None, not {guard!r}. The metric is what validate returns')
