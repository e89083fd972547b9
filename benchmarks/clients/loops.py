"""Loops of one's own. Each function returns the validation loss and the seconds of training."""

import math
import os
import socket
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.ordinary.data import shakespeare
from benchmarks.trial import QUIET
from hybrid_opt import Hybrid, HybridOptimization
from hybrid_opt.tasks.pinn import Grid, Poisson, solution
from hybrid_opt.tasks.transformer import Decoder


def _next_character_loss(model: nn.Module, batch: list[Tensor]) -> Tensor:
    return functional.cross_entropy(model(batch[0]).flatten(0, 1), batch[1].flatten())


def _gpt_rank(rank: int, port: int, results: Any, folder: Path, steps: int, seed: int, mode: Any) -> None:
    """In the manner of nanoGPT: random windows, a cosine schedule set by hand, and clipping."""
    from accelerate import Accelerator

    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), GLOO_SOCKET_IFNAME="lo")
    accelerator, (train, held_out) = Accelerator(cpu=True), shakespeare(folder)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model = Decoder(vocabulary=128, length=64, width=128, layers=2, heads=4)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3, betas=(0.9, 0.99), weight_decay=0.1)
    model, optimizer = accelerator.prepare(model, optimizer)
    hybrid = mode and Hybrid(model, optimizer, _next_character_loss, mode, total_steps=steps)
    generator, started = torch.Generator().manual_seed(2 * seed + rank), time.perf_counter()
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = min((step + 1) / 20, 1) * (5.5e-4 + 4.5e-4 * math.cos(math.pi * step / steps))
        rows = torch.randint(len(train[0]), (16,), generator=generator)
        batch = [part[rows] for part in train]
        accelerator.backward(hybrid.loss(batch) if hybrid else _next_character_loss(model, batch))
        accelerator.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    if hybrid:
        hybrid.finish()
    seconds = time.perf_counter() - started
    with torch.no_grad():
        results.put((float(_next_character_loss(model.module, [part[:256] for part in held_out])), seconds))
    accelerator.end_training()


def gpt_on_two_ranks(folder: Path, steps: int, seed: int, mode: str | None) -> tuple[float, float]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    results = torch.multiprocessing.get_context("spawn").SimpleQueue()
    torch.multiprocessing.spawn(_gpt_rank, (port, results, folder, steps, seed, mode), nprocs=2)
    return results.get()


def _error(model: nn.Module) -> float:
    """Relative to the solution's size."""
    x = torch.linspace(-1, 1, 1000, dtype=torch.float64)[:, None]
    with torch.no_grad():
        return float((model(x) - solution(x)).norm() / solution(x).norm())


def pinn(folder: Path, steps: int, seed: int, mode: Any) -> tuple[float, float]:
    model, points = Poisson().double(), torch.linspace(-1, 1, 128, dtype=torch.float64)[:, None]
    optimizer, started = torch.optim.Adam(model.parameters(), 3e-3), time.perf_counter()
    hybrid = mode and Hybrid(model, optimizer, Poisson.residual, mode, total_steps=steps)
    for _ in range(steps):
        (hybrid.loss(points) if hybrid else model.residual(points)).backward()
        optimizer.step()
        optimizer.zero_grad()
    if hybrid:
        hybrid.finish()
    return _error(model), time.perf_counter() - started


def pinn_in_lightning(folder: Path, steps: int, seed: int, mode: Any) -> tuple[float, float]:
    model, callbacks, started = Poisson(), [HybridOptimization(mode)] if mode else [], time.perf_counter()
    trainer = lightning.Trainer(
        callbacks=list(callbacks), max_steps=steps, precision="64-true", limit_val_batches=0, **QUIET
    )
    trainer.fit(model, datamodule=Grid(steps_per_epoch=steps))
    return _error(model), time.perf_counter() - started
