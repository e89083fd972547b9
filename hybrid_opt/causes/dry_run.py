"""The step that the user's optimizers would take, found on copies of them."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.vectors import flatten, leaf_of, unflatten
from hybrid_opt.runtime.optimizers import Group, Optimizers, stock_class

# They need a closure or a sparse gradient, or have no step of their own.
_UNSUITED = (Optimizer, torch.optim.LBFGS, torch.optim.SparseAdam)


def can_dry_run(optimizers: Optimizers) -> bool:
    return all(stock_class(member) not in _UNSUITED for member in optimizers.members)


def dry_step(
    optimizers: Optimizers,
    params: list[Tensor],
    gradient: Tensor,
    fresh: bool = False,
    widens: bool = True,
    steps: int = 1,
    **settings: float,
) -> Tensor:
    """The change in `params`, apart from decay. `fresh` starts from an empty state, as the first step did.

    The copies start from zero, so that no rounding hides a small step. If it `widens` them, they are at least float32.
    Otherwise they keep their type and their kernels. In any further `steps`, each entry gets a neighbour's gradient.
    """
    copies = {}
    for param, part in zip(params, gradient.split([param.numel() for param in params]), strict=True):
        dtype = torch.promote_types(param.dtype, torch.float32) if widens else param.dtype
        part = part.reshape(param.shape).to(dtype, copy=True)
        part = part if leaf_of(param) is param else torch.view_as_complex(part)
        copies[leaf_of(param)] = torch.zeros_like(part, requires_grad=True)
        copies[leaf_of(param)].grad = part
    for member in optimizers.members:
        if groups := [own for group in member.param_groups if (own := _copy_group(group, copies))["params"]]:
            kernels = {"fused": True} if member.defaults.get("fused") and not widens else {}
            twin = stock_class(member)([group | kernels | settings for group in groups])
            for param, made in copies.items():
                if not fresh and param in member.state:
                    twin.state[made] = {name: _widened(value, made) for name, value in member.state[param].items()}
            twin.step()
            for _ in range(steps - 1):
                for made in (made for group in groups for made in group["params"]):
                    made.grad = made.grad.roll(1)
                twin.step()
    return flatten(list(copies.values()))


def persistence(optimizers: Optimizers, params: list[Tensor]) -> Tensor:
    """For each entry, the steps over which momentum spreads a gradient."""
    spans = {}
    for param, group, _ in optimizers.entries():
        momentum = group["betas"][0] if "betas" in group else group.get("momentum") or 0.0
        spans[param] = 1 / (1 - float(momentum))
    ones = unflatten(torch.ones_like(flatten(params)), params)
    return flatten([part * spans[leaf_of(param)] for part, param in zip(ones, params, strict=True)])


def plain_settings(group: Group) -> Group:
    """For a copy of the optimizer, with other parameters."""
    settings = {name: value for name, value in group.items() if name != "param_names"}
    return settings | {name: False for name in ("fused", "capturable") if name in group}


def _copy_group(group: Group, copies: dict[Tensor, Tensor]) -> Group:
    return plain_settings(group) | {"params": [copies[param] for param in group["params"] if param in copies]}


def _widened(value: Any, like: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return copy.copy(value)
    return value.to(like.dtype, copy=True) if value.shape == like.shape and value.ndim else value.clone()
