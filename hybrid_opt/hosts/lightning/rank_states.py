"""Where the model is sharded, each rank has a state of its own. Lightning would save only that of rank 0."""

import io
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from hybrid_opt.curvature.shards import local

_KEY = "hybrid_opt"


def with_local_tensors(stored: dict[str, Any]) -> dict[str, Any]:
    return apply_to_collection(stored, Tensor, lambda tensor: local(tensor).detach().cpu())


def add_other_ranks(trainer: Any, checkpoint: dict[str, Any], stored: dict[str, Any]) -> None:
    """`stored` is this rank's, and part of the checkpoint. In a distributed one, no rank holds another's."""
    if trainer.strategy._save_distributed_checkpoint:
        torch.save(stored, packed := io.BytesIO())
        # Each rank writes the optimizer's keys that it alone has.
        if not trainer.is_global_zero:
            checkpoint["optimizer_states"][0][_KEY] = {str(trainer.global_rank): packed.getvalue()}
        return
    found: list[Any] | None = [None] * trainer.world_size if trainer.is_global_zero else None
    dist.gather_object(None if trainer.is_global_zero else stored, found)
    if found:
        stored["other_ranks"] = found[1:]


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
    if key not in reader.read_metadata().state_dict_metadata:
        return None
    load(wanted := {key: b""}, storage_reader=reader, no_dist=True)
    return dict(torch.load(io.BytesIO(wanted[key]), map_location="cpu", weights_only=True))
