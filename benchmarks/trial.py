"""One contestant on one task with one seed, through a real Trainer."""

import logging
import math
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch

from benchmarks.peers import OPTIMIZERS
from benchmarks.tasks import TASKS, Batch, Task
from hybrid_opt import HybridOptimization

# The loss is measured at times that grow by this factor, from a fiftieth of the budget.
_GROWTH = 1.17


@dataclass(frozen=True)
class Trial:
    task: str
    method: str
    lr: float
    seed: int
    budget: float


class Contestant(lightning.LightningModule):
    def __init__(self, task: Task, trial: Trial) -> None:
        super().__init__()
        self.model, self.loss, self.trial = task.model(), task.loss, trial

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        return self.loss(self.model, batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return OPTIMIZERS[self.trial.method](self.parameters(), self.trial.lr)


class Clock(lightning.Callback):
    """Counts everything from the first batch to the end of the fit, except its own measurements."""

    def __init__(self, test: Batch, seconds: float) -> None:
        self.test, self.seconds = test, seconds
        self.curve: list[tuple[float, float]] = []
        self._next, self._started = seconds / 50, 0.0

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._started = time.perf_counter()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        elapsed = time.perf_counter() - self._started
        if elapsed >= self.seconds:
            trainer.should_stop = True
        elif elapsed >= self._next:
            self._next = elapsed * _GROWTH
            self.measure(module)

    def measure(self, module: Contestant) -> None:
        elapsed = time.perf_counter() - self._started
        loss = float(module.eval().loss(module.model, self.test).detach())
        module.train()
        self.curve.append((round(elapsed, 3), float(f"{loss:.5g}") if math.isfinite(loss) else math.inf))
        self._started = time.perf_counter() - elapsed


def prepare_process() -> None:
    torch.set_num_threads(1)
    # Sigmoid nets make denormals, which are slow on a CPU. Every contestant flushes them.
    torch.set_flush_denormal(True)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")


def run(trial: Trial, folder: Path | None) -> dict[str, Any]:
    task = TASKS[trial.task]
    loader, test = task.data(folder)
    torch.manual_seed(trial.seed)
    module = Contestant(task, trial)
    by_steps = task.kind == "healthy"
    clock = Clock(test, math.inf if by_steps else trial.budget)
    callback = HybridOptimization() if trial.method == "hybrid" else None
    trainer = lightning.Trainer(
        accelerator="cpu",
        callbacks=[clock, callback] if callback else [clock],
        max_epochs=-1,
        max_steps=int(trial.budget) if by_steps else -1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    wall, processor = time.perf_counter(), time.process_time()
    trainer.fit(module, loader)
    # Well below 1 if something else had the core.
    busy = (time.process_time() - processor) / (time.perf_counter() - wall)
    clock.measure(module)
    result = asdict(trial) | {"steps": trainer.global_step, "busy": round(busy, 3), "curve": clock.curve}
    if callback:
        result |= {"summary": callback.summary(), "events": [asdict(event) for event in callback.events]}
    return result
