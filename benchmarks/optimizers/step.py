"""The time of a whole training step, and the size of the optimizer's state, on one transformer."""

import time
from contextlib import nullcontext
from statistics import median
from typing import Any

import torch
from torch import Tensor

from benchmarks import gpt
from benchmarks.ordinary import peers
from hybrid_opt import RotatedAdam
from hybrid_opt.optim.stack import REFRESH_INTERVAL
from hybrid_opt.tasks.transformer import Decoder

_TEXTS = 32
# By then the frames are refreshed at their final interval.
_SETTLED = 10 * REFRESH_INTERVAL


def measure(device: str) -> dict[str, Any]:
    """The optimizers take turns, for one cycle of refreshes.

    An accelerator gets a GPT of 124M parameters, under bf16 autocast.
    """
    on_gpu = device != "cpu"
    torch.manual_seed(0)
    model = (gpt.SIZES["124M"].network() if on_gpu else Decoder(128, 64, 512, 2, 16)).to(device)
    optimizers = {name: peers.PEERS[name](model, 1e-5, 0.1) for name in ("adamw", "muon")}
    optimizers["rotated"] = RotatedAdam(model.parameters(), 1e-5, 0.1)

    def closure() -> Tensor:
        model.zero_grad()
        text = torch.randint(model.tokens.num_embeddings, (_TEXTS, model.places.num_embeddings + 1), device=device)
        with torch.autocast(device, torch.bfloat16) if on_gpu else nullcontext():
            loss = gpt.text_loss(model, text)
        loss.backward()
        return loss

    def seconds(optimizer: torch.optim.Optimizer) -> float:
        started = time.perf_counter()
        optimizer.step(closure)
        if on_gpu:
            torch.accelerator.synchronize()
        return time.perf_counter() - started

    for optimizer in optimizers.values():
        seconds(optimizer)
    for _ in range(_SETTLED):
        optimizers["rotated"].step()
    turns = [{name: seconds(one) for name, one in optimizers.items()} for _ in range(REFRESH_INTERVAL)]
    return {
        "adamw_seconds": round(median(turn["adamw"] for turn in turns), 3),
        "time": {name: round(sum(t[name] for t in turns) / sum(t["adamw"] for t in turns), 3) for name in optimizers},
        "state": round(_state_bytes(optimizers["rotated"]) / _state_bytes(optimizers["adamw"]), 3),
    }


def _state_bytes(optimizer: torch.optim.Optimizer) -> int:
    return sum(part.nbytes for state in optimizer.state.values() for part in state.values() if isinstance(part, Tensor))
