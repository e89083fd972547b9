"""The training loss as a function: `training_step` up to its loss, with everything after that cut off."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from io import IOBase
from typing import Any, NoReturn

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from torch.overrides import TorchFunctionMode

from hybrid_opt.callback.muting import ignore
from hybrid_opt.curvature import shards
from hybrid_opt.curvature.kernels import differentiable, twice_differentiable, without_reentry
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.trace import BACKWARD_CALLS
from hybrid_opt.errors import is_deliberate, is_ours
from hybrid_opt.runtime.audit import emptied
from hybrid_opt.runtime.batches import Kept, copy_batch
from hybrid_opt.runtime.evaluator import Evaluate
from hybrid_opt.runtime.isolation import isolated, stateful_objects, with_attributes
from hybrid_opt.runtime.surroundings import outer_values

LossFunction = Callable[[Any, Any], Tensor]

# Marks an exception that came out of the user's own code.
_FROM_USER = "Raised while HybridOptimization evaluated the loss. If training_step cannot run twice, pass loss_fn."
_IN_REPLAY = "Raised while HybridOptimization replayed training_step."


def raised_by_user(error: BaseException) -> bool:
    return _FROM_USER in getattr(error, "__notes__", ())


def raised_in_replay(error: BaseException) -> bool:
    return _IN_REPLAY in getattr(error, "__notes__", ())


class Replay:
    """If it is `strict`, an error that `training_step` raises on purpose is the user's, even at a trial point."""

    def __init__(self, module: LightningModule, loss_fn: LossFunction | None, ranks: Ranks, strict: bool) -> None:
        self.module, self.loss_fn, self._ranks, self._strict = module, loss_fn, ranks, strict
        with self._real_precision():
            self._dtype = torch.get_default_dtype()
        arguments = inspect.signature(module.training_step).parameters.values()
        self._takes_index = len(arguments) > 1 or any(a.kind is a.VAR_POSITIONAL for a in arguments)

    @property
    def may_consume(self) -> bool:
        """Whether `training_step` may draw from an iterator of its own, which no replay could put back.

        A sampler that is an iterator by its own class is put back like any other helper.
        """
        helpers = {id(part): part for part in stateful_objects(self.module)}
        values = [value for part in helpers.values() for value in getattr(part, "__dict__", {}).values()]
        values += [item for value in values if isinstance(value, dict) for item in value.values()]
        # A file that the step writes to is an iterator too.
        values += [value for value in outer_values(self.module) if not isinstance(value, IOBase)]
        return not self.loss_fn and any(isinstance(value, Iterator) and id(value) not in helpers for value in values)

    @property
    def scales_loss(self) -> bool:
        return getattr(self.module.trainer.precision_plugin, "scaler", None) is not None

    @property
    def loss_scale(self) -> float:
        return self.module.trainer.precision_plugin.scaler.get_scale() if self.scales_loss else 1.0  # type: ignore[attr-defined]

    @property
    def prepares_batches(self) -> bool:
        """The module's own hook comes after the callback's, so at the first batch it has not set anything yet."""
        return getattr(self.module.on_train_batch_start, "__qualname__", "") != "ModelHooks.on_train_batch_start"

    @property
    def accumulates(self) -> bool:
        """Whether the Trainer will take another batch before it steps."""
        return self.module.automatic_optimization and self.module.trainer.fit_loop._should_accumulate()

    def _real_precision(self) -> AbstractContextManager[Any]:
        return self.module.trainer.precision_plugin.train_step_context()

    def clip(self, gradients: list[Tensor]) -> None:
        """In place, as the Trainer would."""
        trainer, dense = self.module.trainer, [gradient for gradient in gradients if not gradient.is_sparse]
        if not (dense and (limit := trainer.gradient_clip_val)):
            return
        if trainer.gradient_clip_algorithm == "value":
            for gradient in dense:
                gradient.clamp_(-limit, limit)
        else:
            torch._foreach_mul_(dense, (limit / (nn.utils.get_total_norm(dense) + 1e-6)).clamp_max(1.0))

    @contextmanager
    def session(self, moving: list[Tensor], first_order: bool = False) -> Iterator[Evaluate]:
        """Hold this through every derivative too: activation checkpointing runs the forward pass again.

        A `first_order` one has the real step's precision and kernels, and so its speed and its memory.
        """
        module = self.module
        with ExitStack() as stack:
            stack.enter_context(shards.extra_passes(module, self._ranks))
            stack.enter_context(shadowed(module, "log", "log_dict"))
            sharded = any(map(shards.is_sharded, module.parameters()))
            # They would change every Hessian product too.
            stack.enter_context(emptied([param._backward_hooks for param in module.parameters()]))
            stack.enter_context(emptied([param._post_accumulate_grad_hooks for param in module.parameters()]))
            stack.enter_context(_local_batch_norm(module))
            stack.enter_context(without_reentry())
            reset = stack.enter_context(isolated(module, module.device, moving))
            stack.enter_context(differentiable() if first_order else twice_differentiable(module.device))

            def evaluate(kept: Kept) -> Tensor | None:
                if sharded:
                    shards.forget_pass(module)
                watch, batch = reset(kept.seed), copy_batch(kept.batch)
                try:
                    # Each pass has its own autocast, whose cache would keep weights that have since moved.
                    with watch, _default_dtype(self._dtype), self._real_precision() if first_order else nullcontext():
                        return self._loss(batch, kept.index)
                except Exception as error:
                    if not is_ours(error):
                        # Anything else may be the replay's doing. If it is not, the real step will raise it too.
                        theirs = self.loss_fn or (self._strict and is_deliberate(error))
                        error.add_note(_FROM_USER if theirs else _IN_REPLAY)
                    raise

            yield evaluate

    def _loss(self, batch: Any, index: int) -> Tensor | None:
        if self.loss_fn:
            loss = self.loss_fn(self.module, batch)
            if loss is not None and not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
                error = TypeError("loss_fn must return the loss as a one-element tensor that is not detached")
                error.add_note(_FROM_USER)
                raise error
            return loss
        arguments = (batch, index) if self._takes_index else (batch,)
        if self.module.automatic_optimization:
            output = self.module.training_step(*arguments)
            return output.get("loss") if isinstance(output, Mapping) else output
        try:
            with _StopAtBackward():
                self.module.training_step(*arguments)
        except _ReachedBackward as reached:
            return reached.loss
        return None


class _ReachedBackward(BaseException):
    """Not an Exception, so that the user's own handlers let it through."""

    def __init__(self, loss: Tensor) -> None:
        self.loss = loss


def _stop(loss: Tensor, *args: Any, **kwargs: Any) -> NoReturn:
    raise _ReachedBackward(loss)


class _StopAtBackward(TorchFunctionMode):
    """Catches a plain `loss.backward()`, after which the replay would take a real step."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in BACKWARD_CALLS:
            _stop(args[0] if isinstance(args[0], Tensor) else torch.stack(list(args[0])).sum())
        return func(*args, **(kwargs or {}))


class _Inert:
    """An optimizer or a scheduler that can be read but does not step."""

    zero_grad = staticmethod(ignore)

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def step(self, closure: Any = None, *args: Any, **kwargs: Any) -> Any:
        return closure() if callable(closure) else None


def _inert(getter: Callable[..., Any]) -> Callable[..., Any]:
    def get(*args: Any, **kwargs: Any) -> Any:
        found = getter(*args, **kwargs)
        return [_Inert(part) for part in found] if isinstance(found, list) else found and _Inert(found)

    return get


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def _local_batch_norm(model: nn.Module) -> Iterator[None]:
    """SyncBatchNorm has no second derivative, and its exchanges would hang if one rank failed."""
    layers = [part for part in model.modules() if isinstance(part, nn.SyncBatchNorm) and "forward" not in vars(part)]
    for layer in layers:
        vars(layer)["forward"] = partial(nn.BatchNorm1d.forward, layer)  # type: ignore[arg-type]
    try:
        yield
    finally:
        for layer in layers:
            del vars(layer)["forward"]


@contextmanager
def shadowed(module: LightningModule, *silenced: str) -> Iterator[None]:
    """Nothing is printed or saved, and no optimizer or scheduler steps."""
    stand_ins = dict.fromkeys(("print", *silenced), ignore) | {
        "manual_backward": _stop,
        "optimizers": _inert(module.optimizers),
        "lr_schedulers": _inert(module.lr_schedulers),
    }
    held = [*vars(module).values(), *(config.scheduler for config in module.trainer.lr_scheduler_configs)]
    with ExitStack() as stack:
        stack.enter_context(with_attributes(module, **stand_ins))
        stack.enter_context(with_attributes(module.trainer, save_checkpoint=ignore))
        for scheduler in (value for value in held if isinstance(value, LRScheduler)):
            stack.enter_context(with_attributes(scheduler, step=ignore))
        yield
