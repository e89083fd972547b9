"""The callback: Lightning's hooks, wired to the driver."""

import io
import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, get_args

import lightning.pytorch as lightning
import pytorch_lightning
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.callback.driver import Driver
from hybrid_opt.callback.readings import norm_is_due
from hybrid_opt.callback.replay import LossFunction, Replay
from hybrid_opt.callback.state import Settings, State
from hybrid_opt.callback.support import check_trainer, sole_optimizer, trainable_size
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.policy.events import Event
from hybrid_opt.remedies.choice import Choice
from hybrid_opt.reporting.record import record_path
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.reporting.verdict import short_summary, summary

Mode = Literal["auto", "monitor", "always"]


class HybridOptimization(lightning.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Watches training, and takes better steps in place of the optimizer's own while training is stalled or slow.

    Args:
        mode: "auto" switches both ways by itself. "monitor" probes and logs but never changes training. "always"
            makes every step a SigmaSVD step, with no checks or rollbacks.
        subspace: "auto" chooses among the remedies by what they gain for their cost. A name allows one kind of step:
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
        self._mode: str = mode
        self._settings = Settings(Choice(subspace, coarse_dim, rank), seed, patience, budget and float(budget))
        self._loss_fn, self._record = loss_fn, record
        self._state = State.fresh(mode, self._settings)
        self._driver: Driver | None = None
        self._global_step = 0
        self._shown_phase: str | None = None

    @property
    def events(self) -> list[Event]:
        """Every decision so far, in order."""
        return list(self._state.controller.events)

    def summary(self) -> dict[str, Any]:
        """`adam_steps`, `sigmasvd_steps`, `probes`, `switches` (both ways), `rollbacks` and `extra_work`.

        `factored_steps`, `krylov_steps`, `residual_steps` and `secant_steps` say which remedies took the SigmaSVD
        steps. `rotated_steps` are neither Adam's nor SigmaSVD's.
        """
        return summary(self._state.controller)

    @property
    def state_key(self) -> str:
        return "HybridOptimization"

    def state_dict(self) -> dict[str, Any]:
        return self._state.to_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = State.from_dict(state_dict, self._mode, self._settings)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            check_trainer(trainer, pl_module)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        optimizer = sole_optimizer(trainer)
        self._settings.choice.check_memory(trainable_size(optimizer))
        if not 0 < self._state.controller.step <= trainer.global_step:
            self._state = State.fresh(self._mode, self._settings)
        state, self._global_step = self._state, trainer.global_step
        # A resumed run may have been given the loss_fn that a fallback asked for.
        state.controller.step, state.controller.disabled = trainer.global_step, False
        ranks = Ranks(pl_module.device if trainer.world_size > 1 else None)
        # log_dir is a collective call.
        path = record_path(
            self._record, (trainer.log_dir if self._record is True else None) or trainer.default_root_dir
        )
        reporter = Reporter(trainer.loggers, path) if trainer.is_global_zero else Reporter([], None)
        reporter.start(state.controller, self._run_name(trainer, pl_module))
        # None: there is no phase to show, or nowhere to show it.
        self._shown_phase = "" if self._mode in ("auto", "always") and trainer.progress_bar_callback else None
        self._driver = Driver(state, Replay(pl_module, self._loss_fn), optimizer, reporter, ranks)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            steps, epochs = (math.inf if n in (-1, None) else n for n in (trainer.max_steps, trainer.max_epochs))
            length, accumulation = trainer.num_training_batches, trainer.accumulate_grad_batches
            self._driver.start_epoch(length, accumulation, steps, epochs - trainer.current_epoch)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._driver:
            self._driver.before_batch(batch, batch_idx)

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        if self._driver and not pl_module.automatic_optimization and loss.numel() == 1:
            self._state.readings.add_loss(loss.detach(), 1 / _loss_scale(trainer))

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.after_backward()

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Optimizer) -> None:
        if not self._driver:
            return
        step = self._state.controller.step
        # The policy's samples must not depend on who is logging.
        for_policy = norm_is_due(step) or self._driver.swap.pending is not None
        if for_policy or self._driver.reporter.is_due(step, trainer.log_every_n_steps):
            # A fused optimizer unscales inside its step.
            scale = _loss_scale(trainer) if getattr(optimizer, "_step_supports_amp_scaling", False) else 1.0
            self._state.readings.read_gradient_norm(optimizer, scale, for_policy)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not (driver := self._driver):
            return
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if pl_module.automatic_optimization and loss is not None:
            self._state.readings.add_loss(loss, trainer.accumulate_grad_batches)
        before, self._global_step = self._global_step, trainer.global_step
        driver.after_batch(self._global_step - before, trainer.log_every_n_steps)
        # Settling here lets the last validation and the last checkpoint see the final weights.
        if self._state.controller.guarding and _is_last_step(trainer):
            driver.settle("the fit is ending")
        driver.reporter.events(self._state.controller)
        if self._shown_phase is not None:
            self._show_phase(trainer)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver and not trainer.sanity_checking:
            self._driver.reporter.validation(self._state.controller.step, trainer.callback_metrics)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.guard.end_epoch(complete=trainer.is_last_batch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._driver:
            self._driver.settle("the fit has stopped")
            controller = self._state.controller
            self._close()
            rank_zero_info(short_summary(controller))

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._close()

    def __getstate__(self) -> dict[str, Any]:
        # Spawning and weight averaging copy callbacks. The driver holds open files, and torch.multiprocessing
        # cannot send a Generator, so the state travels as bytes.
        torch.save(self.state_dict(), stored := io.BytesIO())
        return vars(self) | {"_driver": None, "_state": stored.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.load_state_dict(torch.load(io.BytesIO(state["_state"]), map_location="cpu", weights_only=True))

    def _run_name(self, trainer: Any, pl_module: Any) -> str:
        return type(pl_module).__name__

    def _close(self) -> None:
        driver, self._driver = self._driver, None
        if driver:
            driver.swap.remove()
            driver.reporter.finish(self._state.controller)

    def _show_phase(self, trainer: Any) -> None:
        controller = self._state.controller
        scale = controller.adam_scale
        phase = "SigmaSVD" if controller.stepping else "Adam" if scale in (0, 1) else f"Adam/{1 / scale:.0f}"
        phase = controller.stint.terms.remedy.capitalize() if controller.stint else phase
        if phase != self._shown_phase:
            self._shown_phase = trainer.progress_bar_metrics["phase"] = phase


def _is_last_step(trainer: Any) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return trainer.global_step == trainer.max_steps or (last_epoch and trainer.is_last_batch)


def _loss_scale(trainer: Any) -> float:
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    return scaler.get_scale() if scaler else 1.0
