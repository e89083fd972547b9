"""Where the model is sharded, each rank has a state of its own. Lightning would save only that of rank 0."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from hybrid_opt.curvature.shards import local

_KEY, _OUTLINE = "hybrid_opt", "outline"


def with_local_tensors(stored: dict[str, Any]) -> dict[str, Any]:
    return apply_to_collection(stored, Tensor, lambda tensor: local(tensor).detach().cpu())


def add_other_ranks(trainer: Any, checkpoint: dict[str, Any], stored: dict[str, Any]) -> None:
    """`stored` is this rank's, and part of the checkpoint. In a distributed one, no rank holds another's."""
    outline, tensors = _taken_apart(stored)
    if trainer.strategy._save_distributed_checkpoint:
        # Each rank writes the optimizer's keys that it alone has.
        if not trainer.is_global_zero:
            torch.save(outline, packed := io.BytesIO())
            parts = {_OUTLINE: packed.getvalue()} | {str(i): tensor for i, tensor in enumerate(tensors)}
            checkpoint["optimizer_states"][0][_KEY] = {str(trainer.global_rank): parts}
        return
    outlines: list[Any] | None = [None] * trainer.world_size if trainer.is_global_zero else None
    dist.gather_object(outline, outlines)
    device = trainer.lightning_module.device

    def received(rank: int, like: Tensor) -> Tensor:
        """One at a time, since they pass through the first rank's device."""
        dist.recv(tensor := torch.empty(like.shape, dtype=like.dtype, device=device), rank)
        return tensor.cpu()

    if outlines:
        others = enumerate(outlines[1:], 1)
        stored["other_ranks"] = [apply_to_collection(one, Tensor, partial(received, rank)) for rank, one in others]
    else:
        for tensor in tensors:
            dist.send(tensor.to(device).contiguous(), 0)


def _taken_apart(stored: dict[str, Any]) -> tuple[dict[str, Any], list[Tensor]]:
    """Its outline, whose tensors have only shapes, and the tensors in their order."""
    tensors: list[Tensor] = []
    apply_to_collection(stored, Tensor, tensors.append)
    return apply_to_collection(
        stored, Tensor, lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
    ), tensors


def own_state(trainer: Any, stored: dict[str, Any]) -> dict[str, Any] | None:
    """This rank's, given rank 0's. None if the checkpoint does not have it."""
    if stored.get("ranks") != trainer.world_size:
        return None
    if trainer.is_global_zero or "other_ranks" in stored:
        return [stored, *stored.get("other_ranks", [])][trainer.global_rank]
    if not (trainer.ckpt_path and Path(trainer.ckpt_path).is_dir()):
        return None
    from torch.distributed.checkpoint import FileSystemReader, load  # type: ignore[attr-defined]

    reader, key = FileSystemReader(trainer.ckpt_path), f"optimizer_0.{_KEY}.{trainer.global_rank}"
    keys = reader.read_metadata().state_dict_metadata
    # Callback state 4 has the whole of it under the one key.
    if not (name := next((one for one in (f"{key}.{_OUTLINE}", key) if one in keys), None)):
        return None
    load(packed := {name: b""}, storage_reader=reader, no_dist=True)
    outline, tensors = torch.load(io.BytesIO(packed[name]), weights_only=True), dict[str, Tensor]()
    if name == key:
        return dict(outline)

    def allocated(like: Tensor) -> Tensor:
        return tensors.setdefault(f"{key}.{len(tensors)}", torch.empty_like(like, device="cpu"))

    state = apply_to_collection(outline, Tensor, allocated)
    load(tensors, storage_reader=reader, no_dist=True)
    return dict(state)
