"""One run of one workload, in a plain loop."""

import time
from collections.abc import Callable
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.ordinary.data import Batches, Columns
from benchmarks.ordinary.peers import PEERS, linear_schedule
from benchmarks.ordinary.workloads import Workload, validation_loss
from hybrid_opt import RotatedAdam

Scheduled = tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler | None]


def peer(name: str, lr: float, network: nn.Module, workload: Workload) -> Scheduled:
    optimizer = PEERS[name](network, lr, workload.weight_decay, workload.beta2)
    return optimizer, linear_schedule(optimizer, workload.steps)


def rotated(multiple: float, network: nn.Module, workload: Workload) -> Scheduled:
    """At a multiple of the natural rate."""
    trained = [param for param in network.parameters() if param.requires_grad]
    optimizer = RotatedAdam(trained, weight_decay=workload.weight_decay, total_steps=workload.steps)
    optimizer.param_groups[0]["lr"] *= multiple
    return optimizer, None


def train(
    workload: Workload, folder: Path, seed: int, make: Callable[[nn.Module, Workload], Scheduled]
) -> dict[str, float]:
    """The final validation loss, and the processor's seconds for making the optimizer and for all steps."""
    (rows, held_out), sizes = workload.data(folder), workload.batch_sizes
    epochs = repeat(Batches(rows, sizes[0], torch.Generator().manual_seed(seed)))
    torch.manual_seed(seed)
    network, started = workload.network(), time.process_time()
    optimizer, scheduler = make(network, workload)

    def closure(batch: Columns) -> Tensor:
        optimizer.zero_grad()
        (loss := network(*batch)).backward()
        if workload.clip:
            nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], workload.clip)
        return loss

    for batch in islice(chain.from_iterable(epochs), workload.steps):
        optimizer.step(partial(closure, batch))
        if scheduler:
            scheduler.step()
    seconds = round(time.process_time() - started, 2)
    return {"loss": validation_loss(network, Batches(held_out, sizes[1])), "seconds": seconds}
