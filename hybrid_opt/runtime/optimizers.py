"""The user's optimizers seen as one, and what their settings say about each parameter."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.utils.weak import WeakTensorKeyDictionary

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.vectors import as_real

Group = dict[str, Any]
Rule = tuple[type, frozenset[tuple[str, Any]]]
# A rate this many times below the weight matrices' is meant to keep its group near where it is. Between two update
# rules, such as Muon and AdamW, rates differ widely for the same step.
_SLOWER, SLOWER_THAN_ANOTHER_RULE = 8.0, 300.0
# Decoupled decay shapes the solution if it alone would shrink the weights by about this share during the fit.
_SHAPING_DECAY = 0.25
_COUPLING = tuple(
    getattr(torch.optim, name)
    for name in ("Adam", "NAdam", "RAdam", "Adamax", "Adagrad", "Adadelta", "ASGD", "SGD", "RMSprop")
)
_READ_RATES = WeakTensorKeyDictionary()
_STARTS_LAZILY = torch.optim.Adam | torch.optim.AdamW | torch.optim.SGD | torch.optim.RMSprop


class Optimizers:
    """Positions count through all of their parameters, in order."""

    def __init__(self, members: Sequence[Optimizer]) -> None:
        self.members = list(members)
        self.is_sharded = any(map(shards.is_sharded, self.params))

    @property
    def name(self) -> str:
        return (
            " and ".join(dict.fromkeys(type(stepping(member)).__name__ for member in self.members)) or "the optimizer"
        )

    def entries(self) -> list[tuple[Tensor, Group, Optimizer]]:
        return [(p, group, one) for one in self.members for group in one.param_groups for p in group["params"]]

    @property
    def groups(self) -> list[Group]:
        return [group for member in self.members for group in member.param_groups]

    @property
    def params(self) -> list[Tensor]:
        return [param for group in self.groups for param in group["params"]]

    def rules(self) -> list[Rule]:
        return [_rule(group, member) for member in self.members for group in member.param_groups]

    def owners(self) -> dict[Tensor, Optimizer]:
        return {param: member for param, _, member in self.entries()}

    def at(self, positions: Sequence[int]) -> list[Tensor]:
        everything = self.params
        return [everything[position] for position in positions]

    @property
    def has_lazy_params(self) -> bool:
        return any(map(is_lazy, self.params))

    @property
    def trainable_size(self) -> int:
        return sum(param.numel() for param in self.params if param.requires_grad and not is_lazy(param))

    @property
    def trainable_positions(self) -> list[int]:
        """A frozen parameter, or one whose learning rate is zero, stays put."""
        moving = {id(group) for group in self.groups if group.get("lr") is None or rate_of(group)}
        return [i for i, (param, group, _) in enumerate(self.entries()) if is_trainable(param) and id(group) in moving]

    @property
    def is_split(self) -> bool:
        return len({param.device for param in self.params if param.requires_grad}) > 1

    def read_rates(self) -> list[float]:
        """Afresh. A group without one counts as 1."""
        for group in self.groups:
            if isinstance(rate := group.get("lr"), Tensor):
                _READ_RATES.pop(rate, None)
        return [1.0 if group.get("lr") is None else rate_of(group) for group in self.groups]

    def forget_moments(self) -> None:
        """Where a step is known to make them anew."""
        for member in self.members:
            if has_stock_step(member) and isinstance(member, _STARTS_LAZILY):
                member.state.clear()

    @contextmanager
    def with_moments(self) -> Iterator[None]:
        """A sharded checkpoint cannot be read if an optimizer had no state. Without gradients, torch makes it one."""
        bare = [member for member in self.members if self.is_sharded and not member.state]
        gradients = {param: param.grad for param, _, member in self.entries() if member in bare}
        try:
            for param in gradients:
                param.grad = None
            yield
        finally:
            for param, gradient in gradients.items():
                param.grad = gradient
            for member in bare:
                member.state.clear()

    def set_apart(self) -> dict[int, str]:
        """By position, why a parameter's settings say that it is not to be minimized like the rest."""
        entries, found = self.entries(), {}
        fastest: dict[Rule, float] = {}
        for param, group, member in entries:
            if param.requires_grad and param.ndim > 1 and not ascends(group):
                fastest[_rule(group, member)] = max(fastest.get(_rule(group, member), 0.0), rate_of(group))
        for position, (_, group, member) in enumerate(entries):
            own = _rule(group, member)
            limits = (rate / (_SLOWER if rule == own else SLOWER_THAN_ANOTHER_RULE) for rule, rate in fastest.items())
            if ascends(group):
                found[position] = "the optimizer maximizes over them"
            elif 0 < rate_of(group) < max(limits, default=0.0):
                found[position] = "their learning rate is far below the others'"
        return found

    def coupled_decay(self) -> dict[Tensor, float]:
        """Weight decay that is added to the gradient, and so to the loss. AdamW's is not."""
        return {
            param: group["weight_decay"]
            for param, group, member in self.entries()
            if group.get("weight_decay") and _is_coupled(group, stepping(member))
        }

    def shrinkage(self) -> dict[Tensor, float]:
        """The factor by which one step's decoupled decay multiplies each parameter."""
        coupled, entries = self.coupled_decay(), self.entries()
        decayed = [(param, group) for param, group, _ in entries if group.get("weight_decay") and param not in coupled]
        return {param: 1 - rate_of(group) * group["weight_decay"] for param, group in decayed}

    def penalties(self, steps: float) -> dict[Tensor, float | Tensor]:
        """The λ of each term λ·w² / 2 that training adds to the loss, in a fit of this many steps.

        AdamW comes to rest where the gradient is −decay·√v·w, so its decay acts as a penalty that follows v.
        """
        found: dict[Tensor, float | Tensor] = dict(self.coupled_decay())
        for param, group, member in self.entries():
            state, decay = member.state.get(param, {}), group.get("weight_decay") or 0.0
            if param not in found and rate_of(group) * decay * steps >= _SHAPING_DECAY and "exp_avg_sq" in state:
                warmth = 1 - group["betas"][1] ** state.get("step", steps) if "betas" in group else 1.0
                found[param] = decay * (as_real(state["exp_avg_sq"]) / warmth).sqrt()
        return {param: rate for param, rate in found.items() if param.requires_grad}


def stepping(optimizer: Optimizer) -> Optimizer:
    """The one whose update rule applies. ZeRO only gives each rank a part of another."""
    is_zero = any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(optimizer).__mro__)
    return getattr(optimizer, "optim", optimizer) if is_zero else optimizer


def is_trainable(param: Tensor) -> bool:
    return param.requires_grad and (is_lazy(param) or param.numel() > 0)


def differentiates(optimizer: Optimizer) -> bool:
    """Whether its step may differentiate the gradients that it holds, as AdaHessian's does."""
    gradients = (param.grad for group in optimizer.param_groups for param in group["params"])
    return not has_stock_step(optimizer) and any(one is not None and one.requires_grad for one in gradients)


def ascends(group: Group) -> bool:
    return bool(group.get("maximize")) or rate_of(group) < 0


def follows_sizes(optimizer: Optimizer) -> bool:
    """Whether scaling a gradient scales the step. An adaptive step stays the same."""
    return isinstance(stepping(optimizer), torch.optim.SGD)


def is_stock(optimizer: Optimizer) -> bool:
    """Whether its step is one of torch's own, and no hook of the user's follows that could project the weights."""
    homes = (getattr(hook, "__module__", None) or "" for hook in optimizer._optimizer_step_post_hooks.values())
    foreign = any(not home.startswith("hybrid_opt.") for home in homes)
    return has_stock_step(optimizer) and not foreign


def has_stock_step(optimizer: Optimizer) -> bool:
    return type(optimizer).step.__module__.startswith("torch.optim")


def stock_class(optimizer: Optimizer) -> Any:
    """The class of torch's that it derives from, or `Optimizer`."""
    kinds = (kind for kind in type(optimizer).__mro__ if kind.__module__.startswith("torch.optim"))
    return next(kinds, Optimizer)


def keeps_weights(optimizer: Optimizer) -> bool:
    """Whether it holds a tensor that follows its largest parameter, as Lookahead and schedule-free methods do."""
    params = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad and not is_lazy(p)]
    if has_stock_step(stepping(optimizer)) or not params:
        return False
    largest, own = max(params, key=Tensor.numel).detach(), {id(param) for param in params}
    held = [t for t in _tensors(vars(optimizer), depth=4) if t.shape == largest.shape and id(t) not in own]
    # Any other tensor of that shape is at least the parameter's own length away.
    return any((t.to(largest) - largest).norm() < 0.7 * largest.norm() for t in held if t.layout == torch.strided)


def _tensors(value: Any, depth: int) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif depth and isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item, depth - 1)


def rate_of(group: Group) -> float:
    """One that lives on an accelerator is as of its latest reading, since each would keep that waiting."""
    if not isinstance(rate := group.get("lr"), Tensor) or rate.is_cpu:
        return 0.0 if rate is None else float(rate)
    if rate not in _READ_RATES:
        _READ_RATES[rate] = float(rate)
    return float(_READ_RATES[rate])


def _rule(group: Group, optimizer: Optimizer) -> Rule:
    """Torch's optimizers have one update rule each. Others may choose theirs by a group's flag, such as `use_muon`."""
    flags = () if has_stock_step(optimizer) else group.items()
    return type(optimizer), frozenset(flag for flag in flags if isinstance(flag[1], bool | str) and flag[0] != "name")


def _is_coupled(group: Group, optimizer: Optimizer) -> bool:
    is_decoupled = group.get("decoupled_weight_decay") or isinstance(optimizer, torch.optim.AdamW)
    return isinstance(optimizer, _COUPLING) and not is_decoupled
