"""RotatedAdam's state in a checkpoint, format 1. Its keys are those of `stack.State`.

In training, one rank owns all the state of a sharded matrix. In a checkpoint, what has the matrix's shape is sharded as
the matrix is, and every rank has the frames. So torch's distributed checkpoint can load it on any number of ranks.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.vectors import whole_shaped
from hybrid_opt.formats import check_format
from hybrid_opt.optim.stack import ENTRYWISE, State

FORMAT = 1


def check(stored: dict[str, Any], groups: list[dict[str, Any]]) -> None:
    for group in stored["param_groups"]:
        if "format" not in group:
            raise ValueError(
                "This state is another optimizer's, and RotatedAdam cannot continue from it. "
                "Load only the model's weights, and leave out the optimizer's state."
            )
        check_format(group["format"], FORMAT, "This RotatedAdam state")
    found, wanted = ([len(group["params"]) for group in some] for some in (stored["param_groups"], groups))
    fix = "Build the model and the groups as they were when it was saved, or start a new optimizer."
    if found != wanted:
        raise ValueError(f"This state has groups of {found} parameters, but the optimizer's have {wanted}. {fix}")
    for key, param in keyed(stored, groups).items():
        mean = stored["state"].get(key, {}).get("exp_avg")
        if mean is not None and not is_lazy(param) and mean.shape != (shape := whole_shaped(param).shape):
            raise ValueError(
                f"The state of parameter {key} has the shape {tuple(mean.shape)}, but it needs {tuple(shape)}. {fix}"
            )


def keyed(stored: dict[str, Any], groups: list[dict[str, Any]]) -> dict[Any, Tensor]:
    """The parameters, by their keys in `stored`."""
    keys, params = ([one for group in some for one in group["params"]] for some in (stored["param_groups"], groups))
    return dict(zip(keys, params, strict=True))


def saved(state: State, param: Tensor) -> State:
    """For a sharded matrix, all ranks must call this."""
    if "owner" not in state:
        return {key: shards.sharded_like(param, part) if key in ENTRYWISE else part for key, part in state.items()}
    group, owner, device = shards.group_of(param), state["owner"], shards.local(param).device
    outline = [{key: part.to("meta") if isinstance(part, Tensor) else part for key, part in state.items()}]
    dist.broadcast_object_list(outline, dist.get_global_rank(group, owner), group)
    found = {key: part for key, part in outline[0].items() if key != "owner"}
    for key in [key for key, part in found.items() if isinstance(part, Tensor)]:
        whole = state[key].to(device) if key in state else torch.empty_like(found[key], device=device)
        dist.broadcast(whole, dist.get_global_rank(group, owner), group)
        found[key] = shards.sharded_like(param, shards.own_part(whole, param).clone()) if key in ENTRYWISE else whole
    return found


def loaded(stored: State, param: Tensor, owner: int | None) -> State:
    """The inverse of `saved`. torch would cast every tensor to the parameter's type."""

    def tensor(part: Any) -> Tensor:
        if owner is not None:
            part = part.full_tensor() if shards.is_sharded(part) else part
        else:
            part = shards.local(part) if shards.is_sharded(part) else shards.own_part(part, param)
        return part.to(shards.local(param).device, copy=True)

    found = {key: tensor(part) if isinstance(part, Tensor) else part for key, part in sorted(stored.items())}
    if owner is None:
        return found
    return {"owner": owner} | (found if owner == shards.group_of(param).rank() else {})
