"""One contestant on one task with one seed, through a real Trainer."""

import logging
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import move_data_to_device

from benchmarks.ablations import switched_off
from benchmarks.alone import ADAM_STEPS, NewtonTypeAlone
from benchmarks.ordinary.peers import PEERS, evaluating
from benchmarks.peers import OPTIMIZERS
from benchmarks.tasks import TASKS, Batch, Task
from hybrid_opt import HybridOptimization

# The loss is measured at times that grow by this factor, from a fiftieth of the budget.
_GROWTH = 1.17
# Where the time to a solution is wanted, they start sooner and grow more slowly.
_FIRST_SECONDS, _SLOW_GROWTH = 0.2, 1.05
_HOOKS = (
    "on_train_batch_start",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
# The contestants that are the callback.
MODES: dict[str, Any] = {"hybrid": "auto", "fast": "fast"}
QUIET: dict[str, Any] = {"accelerator": "cpu"}
QUIET |= dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)


@dataclass(frozen=True)
class Trial:
    task: str
    method: str
    lr: float
    seed: int
    budget: float
    # Whether the rate decays to zero.
    cosine: bool = False
    # SOAP's steps between new bases, and the longest side of a matrix that it preconditions.
    frequency: int = 10
    dimension: int = 10_000
    # The method that the hybrid must do without.
    without: str = ""


class Contestant(lightning.LightningModule):
    def __init__(self, task: Task, trial: Trial) -> None:
        super().__init__()
        self.model, self.loss, self.trial = task.model(), task.loss, trial
        name, alone, _ = trial.method.partition("_alone")
        self.alone = NewtonTypeAlone(name, self.parameters()) if alone else None

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor | None:
        if self.alone and self.global_step >= ADAM_STEPS:
            return self.alone.step(partial(self.loss, self.model, batch))
        return self.loss(self.model, batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trial = self.trial
        if trial.method not in OPTIMIZERS:
            return PEERS[trial.method](self.model, trial.lr)
        options = {"frequency": trial.frequency, "dimension": trial.dimension} if trial.method == "soap" else {}
        return OPTIMIZERS[trial.method](self.parameters(), trial.lr, **options)


class Clock(Timer):
    """Counts everything from the first batch to the end of the fit, except its own measurements.

    As under `max_time`, the callback can read the time that is left, unless the fit ends when its task is solved.
    """

    def __init__(self, trial: Trial, score: Callable[[], torch.Tensor], seconds: float) -> None:
        self.trial, self.score, self.seconds = trial, score, seconds
        self.curve: list[tuple[float, float]] = []
        # The step of each measurement.
        self.steps: list[int] = []
        self.solved = TASKS[trial.task].solved
        super().__init__(None if self.solved or seconds == math.inf else {"seconds": seconds})
        self._next, self._started = _FIRST_SECONDS if self.solved else seconds / 50, math.inf

    def time_elapsed(self, stage: str = "train") -> float:
        return max(time.perf_counter() - self._started, 0.0)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._started = time.perf_counter()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        elapsed = self.time_elapsed()
        if self.trial.cosine:
            # By the clock, since the number of steps is not known in advance.
            rate = self.trial.lr * math.cos(math.pi / 2 * min(elapsed / self.seconds, 1)) ** 2
            trainer.optimizers[0].param_groups[0]["lr"] = rate
        if elapsed >= self.seconds:
            trainer.should_stop = True
        elif elapsed >= self._next:
            self._next = elapsed * (_SLOW_GROWTH if self.solved else _GROWTH)
            self.measure(module)
            trainer.should_stop = bool(self.solved) and self.curve[-1][1] < self.solved

    def measure(self, module: lightning.LightningModule) -> None:
        elapsed = self.time_elapsed()
        module.eval()
        with evaluating(module.trainer.optimizers[0]):
            loss = float(self.score().detach())
        module.train()
        self.curve.append((round(elapsed, 3), float(f"{loss:.5g}") if math.isfinite(loss) else math.inf))
        self.steps.append(module.global_step)
        self._started = time.perf_counter() - elapsed


class Stopwatch(lightning.Callback):
    """Adds up the time in the callback's hooks, the optimizer's too. This is far less noisy than comparing two runs.

    It must come after the callback.
    """

    def __init__(self, callback: HybridOptimization) -> None:
        self.seconds = 0.0
        for name in _HOOKS:
            setattr(callback, name, self._timed(getattr(callback, name)))

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # Hooks of its own would make the callback treat the optimizer as one that may project.
        optimizer = trainer.optimizers[0]
        for hooks in (optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks):
            hooks.update({key: self._timed(hook) for key, hook in hooks.items()})

    def _timed(self, hook: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(hook)
        def timed(*args: Any) -> Any:
            started = time.perf_counter()
            result = hook(*args)
            self.seconds += time.perf_counter() - started
            return result

        return timed


def fit(module: lightning.LightningModule, loader: Any, callbacks: list[Any], steps: int = -1) -> lightning.Trainer:
    trainer = lightning.Trainer(**_options(callbacks, steps))
    trainer.fit(module, loader)
    return trainer


def _options(callbacks: list[Any], steps: int) -> dict[str, Any]:
    limits = {"max_epochs": -1, "max_steps": steps, "limit_val_batches": 0}
    return {"callbacks": callbacks, **limits, **QUIET}


def _prepare(task: Task, trial: Trial, folder: Path | None) -> tuple[Callable[[], torch.Tensor], Callable[..., Any]]:
    """The score, and a function of the callbacks and the steps that trains."""
    if task.library:
        torch.manual_seed(trial.seed)
        score, train = task.library(trial.lr)
        return score, lambda callbacks, steps: train(**_options(callbacks, steps))
    loader, test = task.data(folder)
    torch.manual_seed(trial.seed)
    module = Contestant(task, trial)

    def score() -> torch.Tensor:
        return (task.score or task.loss)(module.model, move_data_to_device(test, module.device))

    return score, partial(fit, module, loader)


def prepare_process() -> None:
    torch.set_num_threads(1)
    # Sigmoid nets make denormals, which are slow on a CPU. Every contestant flushes them.
    torch.set_flush_denormal(True)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")


def run(trial: Trial, folder: Path | None) -> dict[str, Any]:
    task = TASKS[trial.task]
    score, train = _prepare(task, trial, folder)
    by_steps = task.by_steps
    clock = Clock(trial, score, math.inf if by_steps else trial.budget)
    callback = HybridOptimization(MODES.get(trial.method, "auto"))
    stopwatch = Stopwatch(callback)
    callbacks = [clock, callback, stopwatch] if trial.method in MODES else [clock]
    wall, processor = time.perf_counter(), time.process_time()
    with switched_off(trial.without):
        trainer = train(callbacks, int(trial.budget) if by_steps else -1)
    # Well below 1 if another process had the core.
    busy = (time.process_time() - processor) / (time.perf_counter() - wall)
    clock.measure(trainer.lightning_module)
    result = asdict(trial) | {"steps": trainer.global_step, "busy": round(busy, 3)}
    if trial.method in MODES:
        decisions = [(event.step, event.kind) for event in callback.events]
        result |= {"summary": callback.summary(), "callback_seconds": round(stopwatch.seconds, 4), "events": decisions}
        result |= {"trials": [(trial.step, trial.arms[1].method, trial.winner.method) for trial in callback.trials]}
        result |= {"causes": [cause.name for cause in callback.causes], "measured_at": clock.steps}
    return result | {"curve": clock.curve}
