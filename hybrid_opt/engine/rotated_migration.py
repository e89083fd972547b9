"""Rotated steps' state up to format 4, which was kept stack by stack, as RotatedAdam's state for each parameter."""

from typing import Any

import torch
from torch import Tensor

from hybrid_opt.curvature.frames import Frame
from hybrid_opt.optim.decay import first_slopes
from hybrid_opt.optim.stack import first_spikes

Stored = dict[str, Any]


def rotated_state(old: Stored) -> Stored:
    """The shares of the rate and Nesterov's are let go, since the optimizer has its own."""
    ranks, stacks, moments = old["rotation"]["ranks"], old["rotation"]["moments"], {}
    for first, stack in stacks.items():
        positions = [first, *stack.get("others", [])]
        split = _matrices(stack, len(positions)) if ranks[first] else _vectors(stack)
        for index, position in enumerate(positions):
            state = {key: parts[index].clone() for key, parts in split.items()}
            owner = {} if stack.get("owner") is None else {"owner": stack["owner"]}
            moments[position] = owner | (state and state | {"step": stack["count"]})
    count = max((stack["count"] for stack in stacks.values()), default=0)
    return {"ranks": ranks, "natural": old["natural"], "moments": moments, "count": count}


def _vectors(stack: Stored) -> Stored:
    sizes = stack.get("sizes") or [len(stack["mean"])]
    return {"exp_avg": stack["mean"].flatten().split(sizes), "exp_avg_sq": stack["square"].flatten().split(sizes)}


def _matrices(stack: Stored, count: int) -> Stored:
    """Nothing, if another rank owns them."""

    def stacked(part: Tensor) -> Tensor:
        return part.reshape(count, *part.shape[-2:])

    if not stack["mean"].numel():
        return {}
    mean = stacked(stack["mean"])
    found = {"exp_avg": mean, "exp_avg_sq": stacked(stack["square"]), **first_spikes(mean)}
    found["reach"] = stacked(stack["reach"]).bool().to(torch.uint8)
    found["slopes"] = first_slopes(mean).repeat(count, 1)
    for name in ("left", "right"):
        if old := stack[name]:
            parts = [old["axes"]] if old["mixed"] is None else [old["reflectors"], old["mixed"]]
            frame = Frame(stacked(old["image"]), *map(stacked, parts))
            frame.image = frame.into(frame.image.clone()).mT
            found |= {f"{name}_{key}": part for key, part in vars(frame).items() if part is not None}
    return found
