"""One fit of one workload, through a real Trainer."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch

from benchmarks.ordinary.data import Batches, Columns
from benchmarks.ordinary.peers import PEERS, WARM_UP, adamw, evaluating
from benchmarks.ordinary.workloads import EVERY, rounded, validation_loss
from benchmarks.trial import MODES, QUIET
from hybrid_opt import HybridOptimization, RotatedAdam

# In the recipe's whole plan. A shorter plan keeps the interval.
_VALIDATIONS = 6
_STATISTICS_BATCHES = 10
_PROCESS = Path("/proc/self")


@dataclass(frozen=True)
class Run:
    """`method` is "recipe", a mode, a peer or "rotated". `share` multiplies the recipe's steps, and `rate` its learning
    rate, or RotatedAdam's natural one.

    The runs of a `sweep` over rates are compared only with each other. The best is run again, in turns with the other
    methods.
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
        optimizer = PEERS.get(run.method, adamw)(
            self.network, run.rate * workload.lr, workload.weight_decay, workload.beta2
        )
        kind, steps = "linear" if run.method in PEERS else workload.schedule, run.steps
        if kind == "constant" or run.method == "schedule_free":
            return optimizer
        warm_up = WARM_UP if kind == "linear" else max(steps // 20, 1)

        def factor(step: int) -> float:
            cosine = math.cos(math.pi / 2 * max(step - warm_up, 0) / max(steps - warm_up, 1)) ** 2
            return min((step + 1) / warm_up, 1) * (cosine if kind == "cosine" else 1 - step / steps)

        schedule = {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        return [optimizer], [schedule]


class _Curve(lightning.Callback):
    """The validation loss against the processor's seconds, and the peak memory before the last quarter."""

    def __init__(self, train: Batches) -> None:
        self.points: list[tuple[float, float]] = []
        self.first_peak = 0
        self._train, self._stack = train, ExitStack()
        self._started = time.process_time()

    def seconds(self) -> float:
        return round(time.process_time() - self._started, 2)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        # Fast mode starts no trial during its decay.
        if trainer.global_step == trainer.max_steps * 3 // 4:
            self.first_peak = peak_megabytes()
            forget_peak()

    def on_validation_start(self, trainer: lightning.Trainer, module: Any) -> None:
        moved = self._stack.enter_context(evaluating(trainer.optimizers[0]))
        # As schedulefree's authors advise: BatchNorm's statistics belong to the weights that were trained at.
        if moved and (norms := [layer for layer in module.modules() if isinstance(layer, torch.nn.BatchNorm2d)]):
            module.train()
            for count, batch in enumerate(islice(self._train, _STATISTICS_BATCHES), 1):
                for norm in norms:
                    norm.momentum = 1 / count
                module.network(*batch)
            module.eval()

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._stack.close()
        self.points.append((self.seconds(), rounded(float(trainer.callback_metrics["val_loss"]))))


def peak_megabytes() -> int:
    """0 except on Linux. getrusage cannot be reset, and counts the peak of the process that started this one."""
    return int((_PROCESS / "status").read_text().partition("VmHWM:")[2].split()[0]) // 1024 if _PROCESS.exists() else 0


def forget_peak() -> None:
    with suppress(OSError):
        (_PROCESS / "clear_refs").write_text("5")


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
    curve = _Curve(Batches(train, sizes[0], torch.Generator().manual_seed(0)))
    trainer = lightning.Trainer(
        callbacks=[curve, callback] if callback else [curve],
        max_steps=run.steps,
        gradient_clip_val=workload.clip,
        val_check_interval=workload.steps // _VALIDATIONS,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        **QUIET | options,
    )
    trainer.fit(module, *loaders)
    seconds, late_peak = curve.seconds(), peak_megabytes()
    with torch.no_grad():
        curve.on_validation_start(trainer, module)
        loss = validation_loss(module.network, loaders[1])
    points = [*curve.points[: (run.steps - 1) * _VALIDATIONS // workload.steps], (seconds, loss)]
    row = asdict(run) | {"loss": loss, "seconds": seconds, "curve": points}
    if callback:
        trials = [
            [t.step, *(f"{a.method} {a.rate:.3g} {a.score:.4g}" for a in (*t.arms, t.winner))] for t in callback.trials
        ]
        row |= {"extra_work": round(callback.summary()["extra_work"]), "trials": trials}
    return row | {"megabytes": max(curve.first_peak, late_peak), "late_megabytes": late_peak}
