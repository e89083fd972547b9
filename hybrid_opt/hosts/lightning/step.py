"""`training_step` up to its loss, with everything after that cut off."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler
from torch.overrides import TorchFunctionMode

from hybrid_opt.curvature.trace import BACKWARD_CALLS
from hybrid_opt.hosts.lightning.muting import ignore
from hybrid_opt.runtime.isolation import with_attributes
from hybrid_opt.runtime.replay import ReachedBackward, stop_at_backward


def loss_in(output: Any) -> Tensor | None:
    """Of what `training_step` returns."""
    return output.get("loss") if isinstance(output, Mapping) else output


def training_loss(module: LightningModule, *arguments: Any) -> Tensor | None:
    if module.automatic_optimization:
        return loss_in(module.training_step(*arguments))
    try:
        with _StopAtBackward():
            module.training_step(*arguments)
    except ReachedBackward as reached:
        return reached.loss
    return None


class _StopAtBackward(TorchFunctionMode):
    """Catches a plain `loss.backward()`, after which the replay would take a real step."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in BACKWARD_CALLS:
            stop_at_backward(args[0] if isinstance(args[0], Tensor) else torch.stack(list(args[0])).sum())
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
def shadowed(module: LightningModule, *silenced: str) -> Iterator[None]:
    """Nothing is printed or saved, and no optimizer or scheduler steps."""
    stand_ins = dict.fromkeys(("print", *silenced), ignore) | {
        "manual_backward": stop_at_backward,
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
