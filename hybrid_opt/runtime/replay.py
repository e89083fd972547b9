"""The training loss as a function of a kept batch, with no side effects."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from io import IOBase
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.kernels import differentiable, twice_differentiable, without_reentry
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.errors import is_deliberate, is_ours
from hybrid_opt.runtime.audit import emptied
from hybrid_opt.runtime.batches import Kept, copy_batch
from hybrid_opt.runtime.evaluator import Evaluate
from hybrid_opt.runtime.host import Host
from hybrid_opt.runtime.isolation import isolated, stateful_objects
from hybrid_opt.runtime.surroundings import outer_values

# Marks an exception that came out of the user's own code.
_FROM_USER = "Raised while HybridOptimization evaluated the loss. If training_step cannot run twice, pass loss_fn."
_IN_REPLAY = "Raised while HybridOptimization replayed training_step."


def raised_by_user(error: BaseException) -> bool:
    return _FROM_USER in getattr(error, "__notes__", ())


def raised_in_replay(error: BaseException) -> bool:
    return _IN_REPLAY in getattr(error, "__notes__", ())


class ReachedBackward(BaseException):
    """Ends a replay. It is not an Exception, so that the user's own handlers let it through."""

    def __init__(self, loss: Tensor) -> None:
        self.loss = loss


def stop_at_backward(loss: Tensor, *args: Any, **kwargs: Any) -> NoReturn:
    raise ReachedBackward(loss)


class Replay:
    """If it is `strict`, an error that `training_step` raises on purpose is the user's, even at a trial point."""

    def __init__(self, host: Host, ranks: Ranks, strict: bool) -> None:
        self._host, self._ranks, self._strict = host, ranks, strict
        with host.precision():
            self._dtype = torch.get_default_dtype()

    @property
    def may_consume(self) -> bool:
        """Whether `training_step` may draw from an iterator of its own, which no replay could put back.

        A sampler that is an iterator by its own class is put back like any other helper.
        """
        helpers = {id(part): part for part in stateful_objects(self._host.model)}
        values = [value for part in helpers.values() for value in getattr(part, "__dict__", {}).values()]
        values += [item for value in values if isinstance(value, dict) for item in value.values()]
        # A file that the step writes to is an iterator too.
        values += [value for value in outer_values(self._host.model) if not isinstance(value, IOBase)]
        return not self._host.loss_fn and any(
            isinstance(value, Iterator) and id(value) not in helpers for value in values
        )

    @contextmanager
    def session(self, moving: list[Tensor], first_order: bool = False) -> Iterator[Evaluate]:
        """Hold this through every derivative too: activation checkpointing runs the forward pass again.

        A `first_order` one has the real step's precision and kernels, and so its speed and its memory.
        """
        host, module = self._host, self._host.model
        with ExitStack() as stack:
            stack.enter_context(shards.extra_passes(module, self._ranks))
            stack.enter_context(host.muted())
            sharded = any(map(shards.is_sharded, module.parameters()))
            # They would change every Hessian product too.
            stack.enter_context(emptied([param._backward_hooks for param in module.parameters()]))
            stack.enter_context(emptied([param._post_accumulate_grad_hooks for param in module.parameters()]))
            stack.enter_context(_local_batch_norm(module))
            stack.enter_context(without_reentry())
            reset = stack.enter_context(isolated(module, host.device, moving))
            stack.enter_context(differentiable() if first_order else twice_differentiable(host.device))

            def evaluate(kept: Kept) -> Tensor | None:
                if sharded:
                    shards.forget_pass(module)
                watch, batch = reset(kept.seed), copy_batch(kept.batch)
                try:
                    # Each pass has its own autocast, whose cache would keep weights that have since moved.
                    with watch, _default_dtype(self._dtype), host.precision() if first_order else nullcontext():
                        return self._loss(batch, kept.index)
                except Exception as error:
                    if not is_ours(error):
                        # Anything else may be the replay's doing. If it is not, the real step will raise it too.
                        theirs = host.loss_fn or (self._strict and is_deliberate(error))
                        error.add_note(_FROM_USER if theirs else _IN_REPLAY)
                    raise

            yield evaluate

    def _loss(self, batch: Any, index: int) -> Tensor | None:
        if not (loss_fn := self._host.loss_fn):
            return self._host.training_loss(batch, index)
        loss = loss_fn(self._host.model, batch)
        return None if loss is None else checked_loss(loss)


def checked_loss(loss: Any) -> Tensor:
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        error = TypeError(
            f"loss_fn must return the loss as a one-element tensor that is not detached, not {loss!r:.60}"
        )
        error.add_note(_FROM_USER)
        raise error
    return loss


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
