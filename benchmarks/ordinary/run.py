"""One fit of one workload, through a real Trainer."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch

from benchmarks.ordinary.data import Batches, Columns
from benchmarks.ordinary.peers import WARM_UP, adamw
from benchmarks.ordinary.workloads import EVERY, validation_loss
from benchmarks.trial import MODES, QUIET
from hybrid_opt import HybridOptimization, RotatedAdam

# In the recipe's whole plan. A shorter plan keeps the interval.
_VALIDATIONS = 6


@dataclass(frozen=True)
class Run:
    """`method` is "recipe", a mode or "rotated". `share` multiplies the recipe's steps, and `rate` its learning rate,
    or RotatedAdam's natural one. The times of a `sweep` over rates are not used.
    """

    workload: str
    method: str
    rate: float = 1.0
    share: float = 1.0
    seed: int = 0
    sweep: bool = False

    @property
    def steps(self) -> int:
        return round(self.share * EVERY[self.workload].steps)


class Learner(lightning.LightningModule):
    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run, self.workload = run, EVERY[run.workload]
        self.network = self.workload.network()

    def training_step(self, batch: Columns, batch_idx: int) -> torch.Tensor:
        return self.network(*(column[self.global_rank :: self.trainer.world_size] for column in batch))

    def validation_step(self, batch: Columns, batch_idx: int) -> None:
        self.log("val_loss", self.network(*batch), batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        run, workload = self.run, self.workload
        if run.method == "rotated":
            rotated = RotatedAdam(self.parameters(), weight_decay=workload.weight_decay, total_steps=run.steps)
            rotated.param_groups[0]["lr"] *= run.rate
            return rotated
        optimizer = adamw(self.network, run.rate * workload.lr, workload.weight_decay, workload.beta2)
        kind, steps = workload.schedule, run.steps
        if kind == "constant":
            return optimizer
        warm_up = WARM_UP if kind == "linear" else max(steps // 20, 1)

        def factor(step: int) -> float:
            cosine = math.cos(math.pi / 2 * max(step - warm_up, 0) / max(steps - warm_up, 1)) ** 2
            return min((step + 1) / warm_up, 1) * (cosine if kind == "cosine" else 1 - step / steps)

        schedule = {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        return [optimizer], [schedule]


def fit(run: Run, folder: Path, spread: Callable[[Any], None] | None = None, **options: Any) -> dict[str, Any]:
    """The seconds are the processor's, for all of `Trainer.fit`. `spread` shards the module."""
    workload = EVERY[run.workload]
    callback = HybridOptimization(MODES[run.method]) if run.method in MODES else None
    (train, held_out), sizes = workload.data(folder), workload.batch_sizes
    loaders = Batches(train, sizes[0], torch.Generator().manual_seed(run.seed)), Batches(held_out, sizes[1])
    torch.manual_seed(run.seed)
    module = Learner(run)
    if spread:
        vars(module)["configure_model"] = lambda: spread(module)
    started = time.process_time()
    trainer = lightning.Trainer(
        callbacks=[callback] if callback else [],
        max_steps=run.steps,
        gradient_clip_val=workload.clip,
        val_check_interval=workload.steps // _VALIDATIONS,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        **QUIET | options,
    )
    trainer.fit(module, *loaders)
    seconds = round(time.process_time() - started, 2)
    row = asdict(run) | {"loss": validation_loss(module.network, loaders[1]), "seconds": seconds}
    if callback:
        trials = [
            [t.step, *(f"{a.method} {a.rate:.3g} {a.score:.4g}" for a in (*t.arms, t.winner))] for t in callback.trials
        ]
        row |= {"extra_work": round(callback.summary()["extra_work"]), "trials": trials}
    return row
