"""One fit of one workload, through a real Trainer."""

import math
import resource
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch

from benchmarks.ordinary.data import Columns
from benchmarks.ordinary.peers import PEERS, adamw
from benchmarks.ordinary.workloads import WORKLOADS
from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization

# In the recipe's whole plan. A shorter plan keeps the interval.
_VALIDATIONS = 6


@dataclass(frozen=True)
class Run:
    """`method` is "recipe", "fast" or a peer. `rate` multiplies the recipe's learning rate, and `share` its steps."""

    workload: str
    method: str
    rate: float = 1.0
    share: float = 1.0
    seed: int = 0

    @property
    def steps(self) -> int:
        return round(self.share * WORKLOADS[self.workload].steps)


class _Batches:
    """An epoch. With a generator, it is shuffled and has no short batch."""

    def __init__(self, columns: Columns, size: int, generator: torch.Generator | None = None) -> None:
        self.columns, self.size, self.generator, self.rows = columns, size, generator, len(columns[0])

    def __len__(self) -> int:
        return self.rows // self.size if self.generator else math.ceil(self.rows / self.size)

    def __iter__(self) -> Iterator[Columns]:
        order = torch.randperm(self.rows, generator=self.generator) if self.generator else torch.arange(self.rows)
        return (tuple(column[rows] for column in self.columns) for rows in order.split(self.size)[: len(self)])


class Learner(lightning.LightningModule):
    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run, self.workload = run, WORKLOADS[run.workload]
        self.network = self.workload.network()

    def training_step(self, batch: Columns, batch_idx: int) -> torch.Tensor:
        return self.network(*(column[self.global_rank :: self.trainer.world_size] for column in batch))

    def validation_step(self, batch: Columns, batch_idx: int) -> None:
        self.log("val_loss", self.network(*batch), batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        run, workload = self.run, self.workload
        optimizer = PEERS.get(run.method, adamw)(self.network, run.rate * workload.lr, workload)
        kind, steps = "linear" if run.method in PEERS else workload.schedule, run.steps
        if kind == "constant":
            return optimizer
        warm_up = 20 if kind == "linear" else max(steps // 20, 1)

        def factor(step: int) -> float:
            cosine = math.cos(math.pi / 2 * max(step - warm_up, 0) / max(steps - warm_up, 1)) ** 2
            return min((step + 1) / warm_up, 1) * (cosine if kind == "cosine" else 1 - step / steps)

        schedule = {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        return [optimizer], [schedule]


def fit(run: Run, folder: Path, spread: Callable[[Any], None] | None = None, **options: Any) -> dict[str, Any]:
    """The seconds are the processor's, for all of `Trainer.fit`. `spread` shards the module."""
    workload, callback = WORKLOADS[run.workload], HybridOptimization("fast") if run.method == "fast" else None
    (train, held_out), sizes = workload.data(folder), workload.batch_sizes
    loaders = _Batches(train, sizes[0], torch.Generator().manual_seed(run.seed)), _Batches(held_out, sizes[1])
    torch.manual_seed(run.seed)
    module = Learner(run)
    if spread:
        vars(module)["configure_model"] = lambda: spread(module)
    trainer = lightning.Trainer(
        callbacks=[callback] if callback else [],
        max_steps=run.steps,
        gradient_clip_val=workload.clip,
        val_check_interval=workload.steps // _VALIDATIONS,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        **QUIET | options,
    )
    started = time.process_time()
    trainer.fit(module, *loaders)
    seconds, megabytes = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    # The same noise for every contestant.
    torch.manual_seed(0)
    with torch.no_grad():
        loss = sum(len(batch[0]) * float(module.network.eval()(*batch)) for batch in loaders[1]) / loaders[1].rows
    row = asdict(run) | {
        "loss": float(f"{loss:.5g}") if math.isfinite(loss) else math.inf,
        "seconds": round(seconds, 2),
    }
    if callback:
        trials = [
            [t.step, *(f"{a.method} {a.rate:.3g} {a.score:.4g}" for a in (*t.arms, t.winner))] for t in callback.trials
        ]
        row |= {"extra_work": round(callback.summary()["extra_work"]), "trials": trials}
    return row | {"megabytes": round(megabytes)}
