"""The callback: Lightning's hooks, wired to the driver."""

import io
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import lightning.pytorch as lightning
import pytorch_lightning
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.driver import Driver
from hybrid_opt.callback.gates import Gates
from hybrid_opt.callback.readings import floor_is_due, norm_is_due
from hybrid_opt.callback.replay import LossFunction, Replay
from hybrid_opt.callback.state import Settings, State
from hybrid_opt.callback.support import is_sharded, optimizer_obstacle, refusal, trainer_obstacle
from hybrid_opt.callback.validation import Validation
from hybrid_opt.causes.catalogue import Cause
from hybrid_opt.curvature.constant import has_constant
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.methods.choice import Choice
from hybrid_opt.policy.events import Event, TrialRecord
from hybrid_opt.policy.validation_guard import note_if_unchecked
from hybrid_opt.reporting.record import record_path
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.reporting.verdict import short_summary, summary
from hybrid_opt.runtime.optimizers import Optimizers

Mode = Literal["auto", "fast", "monitor", "always"]
_STEERING = ("auto", "fast", "always")


class HybridOptimization(lightning.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Watches training, and takes better steps in place of the optimizer's own while training is stalled or slow.

    Args:
        mode: "auto" switches both ways by itself. "fast" does not wait for a stall: trials choose the method and its
            rate from the first step, and it ends with a decay. "monitor" probes and logs but never changes training.
            "always" makes every step a SigmaSVD step, with no checks or rollbacks.
        subspace: "auto" chooses among all methods by trials. A name allows one kind of step:
            "factored", "krylov", "residual", "uniform", "gaussian", "hashing" or "full". So does an object with a
            method `prolongation(gradient, generator)`.
        coarse_dim: The size of the subspace, as a count or as a fraction of the parameters.
        rank: The number of eigenvalues kept. None keeps all of them.
        loss_fn: `loss_fn(pl_module, batch)` returns the loss, in place of a replay of `training_step`.
        seed: Seeds the callback's own generator. The global ones are left alone.
        patience: The fewest steps over which progress is measured. A stall needs two such spans.
        record: A file or folder for a run record that `hybrid-opt report` reads, or True for the Trainer's log folder.
        budget: The most extra work, as a multiple of the fit's planned steps, and at least 2,000 Adam steps. None, or a
            fit of unknown length, has no cap. "always" mode has none either.
        guard: The validation metric that no intervention may make worse. "auto" takes the one that ModelCheckpoint or
            EarlyStopping watches, or else a logged validation loss. None protects none.
    """

    def __init__(
        self,
        mode: Mode = "auto",
        subspace: str | UserSubspace = "auto",
        coarse_dim: int | float | None = None,
        rank: int | None = None,
        loss_fn: LossFunction | None = None,
        seed: int = 0,
        *,
        patience: int = 20,
        record: bool | str | os.PathLike[str] | None = None,
        budget: float | None = 2.0,
        guard: str | None = "auto",
    ) -> None:
        if mode not in get_args(Mode):
            raise ValueError(f"mode must be one of {get_args(Mode)}, not {mode!r}")
        if loss_fn is not None and not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (pl_module, batch), or None, not {loss_fn!r}")
        if not isinstance(seed, int) or not 0 <= seed < 2**63:
            raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}")
        if not isinstance(patience, int) or patience < 1:
            raise ValueError(f"patience must be a number of steps of at least 1, not {patience!r}")
        if not isinstance(record, bool | str | os.PathLike | None):
            raise TypeError(f"record must be a path, True or None, not {record!r}")
        if budget is not None and (isinstance(budget, bool) or not isinstance(budget, Real) or not budget >= 0):
            raise ValueError(f"budget must be a multiple of the planned steps, such as 2.0, or None, not {budget!r}")
        if guard is not None and not (isinstance(guard, str) and guard):
            raise ValueError(f'guard must be the name of a validation metric, "auto" or None, not {guard!r}')
        self._mode: str = mode
        self._settings = Settings(Choice(subspace, coarse_dim, rank), seed, patience, budget and float(budget))
        self._loss_fn, self._record, self._guard = loss_fn, record, guard
        self._state = State.fresh(mode, self._settings)
        self._driver: Driver | None = None
        self._gates: Gates | None = None
        self._global_step = 0
        # With several optimizers, the norm is taken before the first one's step.
        self._norm_step: int | None = None
        self._shown_phase: str | None = None

    @property
    def events(self) -> list[Event]:
        """Every decision so far, in order."""
        return list(self._state.journal.events)

    @property
    def trials(self) -> list[TrialRecord]:
        """Every trial so far: its `step`, its `arms` (`method`, `rate`, `work` and `score`) and its `winner`."""
        return list(self._state.journal.trials)

    @property
    def causes(self) -> list[Cause]:
        """Why training stalled or was slow, likeliest first: records with `name`, `where`, `evidence` and `advice`."""
        return self._state.findings.causes

    def summary(self) -> dict[str, Any]:
        """`adam_steps`, `sigmasvd_steps`, `probes`, `switches` (both ways), `rollbacks` and `extra_work`.

        `sigmasvd_steps` counts all Newton-type steps, and `factored_steps`, `krylov_steps`, `residual_steps` and
        `secant_steps` say which method took them. `rotated_steps` are counted apart.
        """
        return summary(self._state.journal)

    @property
    def state_key(self) -> str:
        return "HybridOptimization"

    def state_dict(self) -> dict[str, Any]:
        return self._state.to_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = State.from_dict(state_dict, self._mode, self._settings)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self._refuse(trainer_obstacle(trainer, pl_module))

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        optimizers = Optimizers(trainer.optimizers)
        self._refuse(optimizer_obstacle(optimizers))
        self._settings.choice.check_memory(optimizers.trainable_size, pl_module.device)
        if not 0 < self._state.journal.step <= trainer.global_step:
            self._state = State.fresh(self._mode, self._settings)
        state, self._global_step = self._state, trainer.global_step
        state.journal.step = _rounds(trainer, trainer.global_step)
        # log_dir is a collective call.
        path = record_path(
            self._record, (trainer.log_dir if self._record is True else None) or trainer.default_root_dir
        )
        reporter = Reporter(trainer.loggers, path) if trainer.is_global_zero else Reporter([], None)
        reporter.position = trainer.fit_loop.epoch_loop._batches_that_stepped
        reporter.start(state.journal, self._run_name(trainer, pl_module))
        # None: there is no phase to show, or nowhere to show it.
        self._shown_phase = "" if self._mode in _STEERING and trainer.progress_bar_callback else None
        self._drive(trainer, pl_module, reporter)
        if state.journal.automatic:
            self._gates = Gates(trainer, *(partial(self._gate, trainer, name) for name in ("validating", "saving")))

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._plan(trainer, batches_done=0)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._driver and self._driver.runtime.optimizers.members != list(trainer.optimizers):
            self._follow_optimizers(self._driver, trainer, pl_module)
        # Lightning skips the start of an epoch that it resumes in the middle.
        if self._driver and not self._driver.has_plan:
            self._plan(trainer, batch_idx)
        if self._driver:
            self._driver.reporter.position = trainer.fit_loop.epoch_loop._batches_that_stepped
            self._driver.before_batch(batch, batch_idx)

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        if not self._driver or loss.numel() != 1:
            return
        readings = self._state.readings
        if not pl_module.automatic_optimization:
            readings.add_loss(loss.detach(), 1 / _loss_scale(trainer, pl_module))
        if floor_is_due(self._state.journal.step + 1) and self._state.journal.monitors:
            readings.saw_constant |= has_constant(loss)

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.faults.after_backward()

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Optimizer) -> None:
        if not (driver := self._driver):
            return
        step, sharded = self._state.journal.step, driver.faults.barred and is_sharded(trainer)
        # The policy's samples must not depend on who is logging, and only one rank logs.
        for_policy = norm_is_due(step) or driver.override.pending is not None
        due = for_policy or (not sharded and driver.reporter.is_due(step, trainer.log_every_n_steps))
        if due and (self._norm_step != self._global_step or driver.faults.barred):
            self._norm_step = self._global_step if len(driver.runtime.optimizers.members) > 1 else None
            # A fused optimizer unscales inside its step.
            fused = getattr(optimizer, "_step_supports_amp_scaling", False)
            scale, shards = (
                _loss_scale(trainer, pl_module) if fused else 1.0,
                driver.runtime.ranks if sharded else Ranks(),
            )
            self._state.readings.note_gradients(driver.runtime.optimizers.params, scale, for_policy, shards)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not (driver := self._driver):
            return
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if pl_module.automatic_optimization and loss is not None:
            self._state.readings.add_loss(loss, trainer.accumulate_grad_batches)
        before, self._global_step = self._global_step, trainer.global_step
        driver.after_batch(self._global_step - before, trainer.log_every_n_steps)
        # Settling here lets the last validation and the last checkpoint see the final weights.
        if driver.unsettled and _is_last_step(trainer):
            driver.settle("the fit is ending")
        driver.reporter.events(self._state.journal)
        if self._shown_phase is not None:
            self._show_phase(trainer, driver)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver and not trainer.sanity_checking:
            self._driver.on_validation()
            self._driver.reporter.validation(self._state.journal.step, trainer.callback_metrics)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.end_epoch(complete=trainer.is_last_batch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.settle("the fit has stopped")
            if self._guard and not self._driver.validation.metric:
                note_if_unchecked(self._state.journal)
            self._close()
            rank_zero_info(f"HybridOptimization: {short_summary(self._state)}")

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._close()

    def __getstate__(self) -> dict[str, Any]:
        # Spawning and weight averaging copy callbacks. The driver holds open files, and torch.multiprocessing
        # cannot send a Generator, so the state travels as bytes.
        torch.save(self.state_dict(), stored := io.BytesIO())
        return vars(self) | {"_driver": None, "_gates": None, "_state": stored.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_guard": "auto", "_gates": None, "_norm_step": None} | state)
        self.load_state_dict(torch.load(io.BytesIO(state["_state"]), map_location="cpu", weights_only=True))

    def _refuse(self, obstacle: str | None) -> None:
        if obstacle and self._mode in _STEERING:
            raise refusal(obstacle)

    def _drive(self, trainer: Any, pl_module: Any, reporter: Reporter) -> None:
        optimizers, ranks = Optimizers(trainer.optimizers), Ranks(pl_module.device if trainer.world_size > 1 else None)
        obstacle = trainer_obstacle(trainer, pl_module) or optimizer_obstacle(optimizers)
        replay, validation = Replay(pl_module, self._loss_fn), Validation(trainer, self, self._guard)
        self._state.journal.optimizer = optimizers.name
        self._driver = Driver(self._state, replay, optimizers, validation, reporter, ranks, obstacle)

    def _plan(self, trainer: Any, batches_done: int) -> None:
        if self._driver:
            steps, epochs = (math.inf if n in (-1, None) else n for n in (trainer.max_steps, trainer.max_epochs))
            steps = _rounds(trainer, steps) if steps < math.inf else steps
            length, accumulation = trainer.num_training_batches, trainer.accumulate_grad_batches
            self._state.budget.timed = any(type(one).__name__ == "Timer" for one in trainer.callbacks)
            self._driver.start_epoch(length, accumulation, steps, epochs - trainer.current_epoch, batches_done)

    def _follow_optimizers(self, old: Driver, trainer: Any, pl_module: Any) -> None:
        """What was learnt of the old ones is void. The first weights still count if the parameters are the same."""
        old.settle("the optimizer was replaced")
        old.override.remove()
        same = list(map(id, Optimizers(trainer.optimizers).params)) == list(map(id, old.runtime.optimizers.params))
        self._state.forget_optimizer(keeps_first_weights=same)
        self._drive(trainer, pl_module, old.reporter)

    @contextmanager
    def _gate(self, trainer: Any, moment: str) -> Iterator[None]:
        """EarlyStopping and `max_time` ask for the end before the last validation or checkpoint."""
        driver = self._driver if trainer.state.fn == "fit" and not trainer.sanity_checking else None
        if driver and driver.validation.is_running:
            driver = None
        if driver and trainer.should_stop and trainer.fit_loop._can_stop_early and driver.unsettled:
            driver.settle("the fit is stopping")
        with getattr(driver, moment)() if driver else nullcontext():
            yield

    def _run_name(self, trainer: Any, pl_module: Any) -> str:
        return type(pl_module).__name__

    def _close(self) -> None:
        (driver, gates), self._driver, self._gates = (self._driver, self._gates), None, None
        if gates:
            gates.remove()
        if driver:
            driver.override.remove()
            driver.reporter.finish(self._state)

    def _show_phase(self, trainer: Any, driver: Driver) -> None:
        journal, steering = self._state.journal, self._state.steering
        phase = journal.label(driver.real_step.latest)
        phase = phase[0].upper() + phase[1:] + (f"/{1 / steering.scale:.0f}" if 0 < steering.scale < 1 else "")
        if phase != self._shown_phase:
            self._shown_phase = trainer.progress_bar_metrics["phase"] = phase


def _is_last_step(trainer: Any) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return 0 <= trainer.max_steps <= trainer.global_step or (last_epoch and trainer.is_last_batch)


def _rounds(trainer: Any, steps: float) -> int:
    """Lightning counts each optimizer's step. The callback counts one for all of them."""
    return math.ceil(steps / max(len(trainer.optimizers), 1))


def _loss_scale(trainer: Any, pl_module: Any) -> Tensor | float:
    """As a tensor, since reading it would keep an accelerator waiting."""
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    return scaler.scale(torch.ones((), device=pl_module.device)) if scaler else 1.0
