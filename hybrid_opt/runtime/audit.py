"""What the user's code does to gradients and steps, found by comparing before with after."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.kernels import wherever_possible
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.vectors import as_real, nonzero

ALTERED = "a hook masks, scales or negates their gradients"
PROJECTED = "the optimizer's step projects or clamps them, or pulls them to a copy of its own"
MOVED = "your code changes them between the optimizer's steps"
MASKED_STEP = "the optimizer's step holds some of their entries still"

# Beyond what clipping, loss scaling and half precision explain: a factor beside the other parameters', and a remainder.
_OTHER_SCALE, _REMAINDER = 3.0, 0.1


class RawGradients:
    """The loss's own gradients in the real backward passes, before any of the user's hooks has seen them."""

    def __init__(self) -> None:
        self.params: list[Tensor] = []
        self.sums: dict[Tensor, Tensor] = {}
        self._latest: dict[Tensor, Tensor] = {}
        self._handles: list[RemovableHandle] = []

    def watch(self, params: Sequence[Tensor]) -> None:
        if not self._handles:
            self.params = list(params)
            self._handles = [handle for param in params for handle in self._hook(param)]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _hook(self, param: Tensor) -> list[RemovableHandle]:
        seeing = param.register_hook(partial(self._see, param))
        # Hooks run in the order of their insertion.
        hooks: Any = param._backward_hooks
        for key in [key for key in hooks if key != seeing.id]:
            hooks[key] = hooks.pop(key)
        return [seeing, param.register_post_accumulate_grad_hook(self._count)]

    def _see(self, param: Tensor, gradient: Tensor | None) -> None:
        if param.grad is None:
            self.sums.pop(param, None)
        elif param in self.sums:
            # zero_grad may have zeroed it in place.
            self.sums[param] *= dense(param.grad).any()
        else:
            self.sums[param] = dense(param.grad).clone()
        if gradient is not None:
            self._latest[param] = dense(gradient).clone()

    def _count(self, param: Tensor) -> None:
        """A call of autograd.grad is seen too, but never gets here."""
        if shards.is_sharded(param) and param.grad is not None:
            # FSDP calls no other hook of a shard's.
            self.sums[param] = dense(param.grad).clone()
        elif (latest := self._latest.pop(param, None)) is not None:
            self.sums[param] = latest.add_(self.sums[param]) if param in self.sums else latest

    def averaged(self, params: Sequence[Tensor], ranks: Ranks) -> list[Tensor]:
        """As DDP averages them. Zero for a parameter that got none."""
        sums = [self.sums[p] if p in self.sums else torch.zeros_like(dense(p)) for p in params]
        if not any(map(shards.is_sharded, params)):
            return ranks.means(sums)
        # Beside shards, it is up to the user whether a whole parameter's gradient is averaged.
        return [
            own if shards.is_sharded(p) or p.grad is None else dense(p.grad)
            for p, own in zip(params, sums, strict=True)
        ]


def altered(raw: Sequence[Tensor], got: Sequence[Tensor | None]) -> Tensor:
    """For each parameter, whether `got` is other than `raw`, scaled like the rest and perhaps clipped by value."""
    factors, misfits = [], []
    for own, given in zip(raw, got, strict=True):
        own = own.flatten().float()
        new = torch.zeros_like(own) if given is None else dense(given).flatten().float()
        lengths, sizes = own.abs(), new.abs()
        longest, largest = lengths.max(), sizes.max()
        own, new = own / nonzero(longest), new / nonzero(largest)
        # Well above zero, so that clipping, unscaling and the order of a sum cannot round it away.
        lost = ((own * new <= 0) & (lengths > (1e-6 * longest).clamp_min(1e-19))).any()
        unclipped = sizes < largest
        own, new = own * unclipped, new * unclipped
        factor = (own @ new) / (own @ own)
        misfits.append(lost | ((new - factor * own).norm() > _REMAINDER * new.norm()))
        factors.append((factor * largest / longest).where(longest > 1e-19, torch.nan))
    scales = torch.stack(factors)
    # An overflow in half precision says nothing.
    finite = torch.stack([own.sum() for own in raw]).isfinite().all()
    relative = scales / wherever_possible(torch.nanmedian, scales.where(scales > 0, torch.nan))
    return finite & (torch.stack(misfits) | (relative > _OTHER_SCALE) | (relative < 1 / _OTHER_SCALE))


def held_still(before: Tensor, param: Tensor) -> Tensor:
    """Whether a step that clearly moved the parameter left out entries with a large gradient."""
    if param.grad is None or not before.numel():
        return before.new_zeros((), dtype=torch.bool)
    slopes, moves = dense(param.grad).abs(), (as_real(param.detach()) - before).abs()
    rounding, steep = torch.finfo(param.dtype).eps * before.abs().max(), slopes > 0.1 * slopes.max()
    # Where momentum has just changed its sign, a move rounds to nothing. About this many do so by chance.
    chance = 2 * steep.sum() * rounding / nonzero(moves.max())
    return (moves.max() > 1000 * rounding) & ((steep & (moves == 0)).sum() > chance + 6 * chance.sqrt())


def displaced(wanted: Tensor, param: Tensor) -> Tensor:
    return (as_real(param.detach()) - wanted).norm() > 4 * torch.finfo(param.dtype).eps * wanted.norm()


@contextmanager
def output_sums(model: nn.Module) -> Iterator[list[float]]:
    """Of each call of one of its modules, in order."""
    sums: list[float] = []

    def note(module: nn.Module, inputs: Any, output: Any) -> None:
        sums.extend([float(dense(output).float().nan_to_num().sum())] if isinstance(output, Tensor) else [])

    with ExitStack() as stack:
        for module in model.modules():
            if not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(note))
        yield sums


@contextmanager
def without_inner_hooks(model: nn.Module) -> Iterator[Callable[[], bool]]:
    """No backward hook of a module or an activation runs. Yields a function that says whether there were any."""
    registries = [hooks for part in model.modules() for hooks in (part._backward_hooks, part._backward_pre_hooks)]
    with emptied(registries) as count, _Unhooking() as mode:
        yield lambda: bool(count or mode.refused)


@contextmanager
def emptied(registries: Sequence[Any]) -> Iterator[int]:
    """Set the hooks in these dictionaries aside, and yield their number."""
    kept = [(hooks, dict(hooks)) for hooks in registries if hooks]
    try:
        for hooks, _ in kept:
            hooks.clear()
        yield len(kept)
    finally:
        for hooks, entries in kept:
            hooks.clear()
            hooks.update(entries)


class _Unhooking(TorchFunctionMode):
    refused = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.register_hook:
            return func(*args, **(kwargs or {}))
        self.refused = True
        return func(args[0], lambda gradient: None)


def dense(gradient: Tensor) -> Tensor:
    """An empty shard counts as one zero."""
    found = as_real(shards.local(gradient.detach()).to_dense()).as_subclass(Tensor)
    return found if found.numel() else found.new_zeros(1)
