"""All that the user's optimizers remember, as plain data that can be put back, or be stepped in place of their own.

Torch's optimizers keep it under each parameter. Others also keep it in their groups, in attributes, and in the
optimizers that they wrap.
"""

import copy
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from enum import Enum
from itertools import chain
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.optim import Optimizer

from hybrid_opt.curvature import shards
from hybrid_opt.formats import is_plain
from hybrid_opt.runtime import offload
from hybrid_opt.runtime.annealing import Rate
from hybrid_opt.runtime.isolation import with_attributes
from hybrid_opt.runtime.optimizers import Optimizers, has_stock_step, stepping

# An entry for each trained parameter. Where an optimizer is not torch's own, one for each of its family follows.
OptimizerState = list[dict[str, Any]]

# What schedulers set is the user's at every step.
_SETTINGS = {"params", "param_names", "lr", "momentum", "betas", "weight_decay", "initial_lr", "max_lr", "min_lr"}
# Torch's own attributes, and the views of its state that RotatedAdam makes anew whenever that is replaced.
_STATELESS = {"defaults", "state", "param_groups", "_opt_called", "grad_scale", "found_inf", "_stacks"}


def copied(optimizers: Optimizers, params: list[Tensor]) -> OptimizerState:
    return copy.deepcopy(_read(optimizers, params), {id(param): param for param in params})


def offloaded(optimizers: Optimizers, params: list[Tensor]) -> OptimizerState:
    """A copy that is never whole in the memory that training uses."""
    live, tensors, same = _read(optimizers, params), list[Tensor](), {id(param): param for param in params}
    apply_to_collection(live, Tensor, tensors.append)
    return copy.deepcopy(live, dict(zip(map(id, tensors), offload.offloaded(tensors), strict=True)) | same)


def restore(optimizers: Optimizers, params: list[Tensor], state: OptimizerState) -> None:
    """Torch's own optimizers keep no state in attributes, so any that they have been given stay as they are."""
    state = copy.deepcopy(state, {id(param): param for param in params})
    for one, kept in zip(_unusual(optimizers), state[len(params) :], strict=False):
        kept["attributes"] = _plain(_attributes(one), set()) if has_stock_step(one) else kept["attributes"]
    _put(optimizers, params, state)


def step_with(
    optimizers: Optimizers,
    params: list[Tensor],
    state: OptimizerState,
    rates: Mapping[int, Rate],
    gradients: dict[Tensor, Tensor],
) -> None:
    """Their own step, without its hooks, on `state` and at these rates by the id of the group. It leaves no trace."""
    real_gradients = {param: param.grad for param in optimizers.params}
    real, real_rates = (
        _read(optimizers, params),
        [(group, group["lr"]) for group in optimizers.groups if id(group) in rates],
    )
    with ExitStack() as stack, torch.no_grad():
        for one in (one for member in optimizers.members for one in _family(member)):
            hookless: dict[str, Any] = {f"_optimizer_step_{when}_hooks": OrderedDict() for when in ("pre", "post")}
            stack.enter_context(with_attributes(one, **hookless))
        try:
            _put(optimizers, params, state)
            for group, _ in real_rates:
                group["lr"] = rates[id(group)]
            for param in real_gradients:
                param.grad = gradients.get(param)
            for member in optimizers.members:
                # Past the instance, where a scheduler counts the steps.
                type(member).step(member, lambda: None)  # type: ignore[arg-type, return-value]
            state[:] = _read(optimizers, params)
        finally:
            _put(optimizers, params, real)
            for group, rate in real_rates:
                group["lr"] = rate
            for param, gradient in real_gradients.items():
                param.grad = gradient


def beyond_copying(optimizers: Optimizers) -> str | None:
    """The name of an attribute, or of an entry in a group, that may hold state, and is no plain data."""
    found: Iterator[tuple[Optimizer, str, Any]]
    found = ((one, name, value) for one in _unusual(optimizers) for name, value in _attributes(one).items())
    found = chain(found, ((one, *entry) for one in _unusual(optimizers) for entry in _unscheduled(one)))
    names = (f"{type(one).__name__}.{name}" for one, name, value in found if not (is_plain(value) or _is_fixed(value)))
    return next(names, None)


def _read(optimizers: Optimizers, params: list[Tensor]) -> OptimizerState:
    """Not copied."""
    owners = optimizers.owners()
    found = [owners[param].state.get(param, {}) for param in params]
    for one in _unusual(optimizers):
        is_apart = not any(one.state is member.state for member in optimizers.members)
        kept = {
            "moments": [one.state.get(param, {}) for param in params] if is_apart else [],
            "state": {key: value for key, value in one.state.items() if isinstance(key, str)},
            "groups": [_plain(group, _SETTINGS) for group in one.param_groups],
            "attributes": _plain(_attributes(one), set()),
        }
        found.append(kept)
    return found


def _put(optimizers: Optimizers, params: list[Tensor], state: OptimizerState) -> None:
    owners = optimizers.owners()
    for param, moments in zip(params, state[: len(params)], strict=True):
        _put_moments(owners[param], param, moments)
    for one, kept in zip(_unusual(optimizers), state[len(params) :], strict=False):
        for param, moments in zip(params, kept["moments"], strict=False):
            _put_moments(one, param, moments)
        _replace(one.state, {key for key in one.state if isinstance(key, str)}, kept["state"], params[0].device)
        for group, entries in zip(one.param_groups, kept["groups"], strict=False):
            _replace(group, set(_plain(group, _SETTINGS)), entries, params[0].device)
        _replace(vars(one), set(_plain(_attributes(one), set())), kept["attributes"], params[0].device)


def _replace(owner: dict[Any, Any], old: set[Any], new: dict[str, Any], device: torch.device) -> None:
    for key in old - new.keys():
        del owner[key]
    for key, value in new.items():
        live = owner.get(key)
        owner[key] = (
            value.to(live.device if isinstance(live, Tensor) else device) if isinstance(value, Tensor) else value
        )


def _put_moments(optimizer: Optimizer, param: Tensor, moments: dict[str, Any]) -> None:
    """A checkpoint loads onto the CPU. The optimizer's live state shows best where each entry belongs."""
    live, counts_on_device = optimizer.state.pop(param, {}), any(map(optimizer.defaults.get, ("fused", "capturable")))
    for name, value in moments.items():
        if isinstance(value, Tensor) and isinstance(live.get(name), Tensor):
            moments[name] = value.to(live[name].device)
        elif isinstance(value, Tensor) and (name != "step" or counts_on_device):
            moments[name] = value.to(param.device)
        elif isinstance(value, list):
            value[:] = [item.to(param.device) if isinstance(item, Tensor) else item for item in value]
        if isinstance(value, Tensor) and name != "step":
            moments[name] = shards.sharded_like(param, moments[name])
    if moments:
        optimizer.state[param] = moments


def _unusual(optimizers: Optimizers) -> list[Optimizer]:
    return [one for member in optimizers.members if not has_stock_step(member) for one in _family(member)]


def _family(optimizer: Optimizer) -> Iterator[Optimizer]:
    """It, and those that it wraps."""
    yield optimizer
    for value in _attributes(optimizer).values():
        for inner in value if isinstance(value, list | tuple) else [value]:
            if isinstance(inner, Optimizer) and not any(other is optimizer for other in vars(inner).values()):
                yield from _family(inner)


def _attributes(optimizer: Optimizer) -> dict[str, Any]:
    if (inner := stepping(optimizer)) is not optimizer:
        # Its others are caches, and buckets that share the parameters' memory.
        return {"optim": inner}
    return {
        name: value for name, value in vars(optimizer).items() if not (name in _STATELESS or name.endswith("_hooks"))
    }


def _unscheduled(optimizer: Optimizer) -> list[tuple[str, Any]]:
    return [entry for group in optimizer.param_groups for entry in group.items() if entry[0] not in _SETTINGS]


def _plain(entries: dict[str, Any], skipped: set[str]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if key not in skipped and is_plain(value)}


def _is_fixed(value: Any) -> bool:
    """Whether a step only reads it, as far as is known."""
    if isinstance(value, list | tuple | set):
        return all(_is_fixed(item) or is_plain(item) for item in value)
    return callable(value) or isinstance(value, Optimizer | nn.Parameter | Enum | torch.dtype | torch.device)
