"""The callback: its public names, and Lightning's hooks, each of which is passed on to the fit's own."""

import io
import os
from collections.abc import Sequence
from typing import Any

import lightning.pytorch as lightning
import pytorch_lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.engine.interface import Mode, Results, checked_settings
from hybrid_opt.engine.state import State
from hybrid_opt.engine.support import optimizer_obstacle, refusal
from hybrid_opt.errors import UsageError
from hybrid_opt.hosts.lightning.hooks import Hooks
from hybrid_opt.hosts.lightning.plan import rounds
from hybrid_opt.hosts.lightning.rank_states import add_other_ranks, own_state, with_local_tensors
from hybrid_opt.hosts.lightning.support import (
    is_sharded,
    module_obstacle,
    strategy_obstacle,
    uses_fsdp2,
)
from hybrid_opt.methods.choice import Entrant
from hybrid_opt.policy.journal import STEERING
from hybrid_opt.reporting.record import record_path
from hybrid_opt.runtime.host import LossFunction
from hybrid_opt.runtime.optimizers import Optimizers


class HybridOptimization(Results, lightning.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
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
        candidates: Optimizers to race in fast mode. Each is a function from parameter groups to an optimizer, or an
            earlier `winner`. With `budget=0`, the first one runs and there is no trial.
        compare: Whether your own recipe runs beside the leader to the end. The fit ends on the better weights.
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
        candidates: Sequence[Entrant] | None = None,
        compare: bool = False,
    ) -> None:
        if loss_fn is not None and not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (pl_module, batch), or None, not {loss_fn!r}")
        if guard is not None and not (isinstance(guard, str) and guard):
            raise ValueError(f'guard must be the name of a validation metric, "auto" or None, not {guard!r}')
        self._mode: str = mode
        self._settings = checked_settings(
            mode, subspace, coarse_dim, rank, seed, patience, record, budget, candidates, compare
        )
        self._loss_fn, self._record, self._guard = loss_fn, record, guard
        self._state = State.fresh(mode, self._settings)
        self._hooks: Hooks | None = None
        # Into how many parts the state's tensors are cut, or 0. And a checkpoint whose ranks are yet to be matched.
        self._shards = 0
        self._loaded: dict[str, Any] | None = None

    @property
    def state_key(self) -> str:
        return "HybridOptimization"

    def state_dict(self) -> dict[str, Any]:
        if self._hooks is None:
            return self._stored()
        return self._hooks.engine.containment.feature("its state in checkpoints", self._stored) or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state, self._shards = State.from_dict(state_dict, self._mode, self._settings), state_dict.get("ranks", 0)
        self._loaded = state_dict if self._shards else None
        if self._hooks:
            self._match_ranks(self._hooks.trainer)
            self._hooks.reload(self._state)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._shards > 1 and self._shards == trainer.world_size and uses_fsdp2(trainer) and not self._loaded:
            add_other_ranks(trainer, checkpoint, checkpoint["callbacks"].get(self.state_key, {}))

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self._refuse(strategy_obstacle(trainer, self._mode) if self._mode != "auto" else None)
            self._refuse(module_obstacle(pl_module))

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        optimizers = Optimizers(trainer.optimizers)
        self._refuse(strategy_obstacle(trainer, self._mode, pl_module) if self._mode != "auto" else None)
        self._refuse(optimizer_obstacle(optimizers))
        if not is_sharded(trainer):
            self._settings.choice.check_memory(optimizers.trainable_size, pl_module.device)
        self._match_ranks(trainer)
        if not 0 < self._state.journal.step <= trainer.global_step:
            self._state = State.fresh(self._mode, self._settings)
        self._state.journal.step = rounds(trainer, trainer.global_step)
        # log_dir is a collective call.
        folder = (trainer.log_dir if self._record is True else None) or trainer.default_root_dir
        self._hooks = Hooks(self, trainer, self._state, self._loss_fn, self._guard, record_path(self._record, folder))
        self._hooks.start(self._run_name(trainer, pl_module))

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._hooks:
            self._hooks.engine.start_epoch()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._hooks:
            self._hooks.start_batch(batch, batch_idx)

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        if self._hooks:
            self._hooks.before_backward(loss)

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        if self._hooks:
            self._hooks.engine.after_backward()

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Optimizer) -> None:
        if self._hooks:
            self._hooks.engine.before_step(optimizer)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._hooks:
            self._hooks.end_batch(outputs)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self._hooks:
            self._hooks.end_validation()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._hooks:
            self._hooks.engine.end_epoch(trainer.is_last_batch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._hooks:
            self._hooks.end()
        self._hooks = None

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        hooks, self._hooks = self._hooks, None
        if hooks:
            hooks.abort()

    def on_after_setup(self, *args: Any, **kwargs: Any) -> None:
        """Only Fabric calls this."""
        raise UsageError(
            "Fabric shows its callbacks no batch and no loss, so HybridOptimization could do nothing. Use "
            "hybrid_opt.Hybrid(model, optimizer, loss_fn), and hybrid.loss(batch) in your loop."
        )

    def on_init_end(self, *args: Any, **kwargs: Any) -> None:
        """Only transformers calls this, or the next."""
        raise UsageError(
            "HybridOptimization is a callback for Lightning's Trainer. For that of transformers, leave it out and "
            "call hybrid_opt.attach(trainer)."
        )

    on_train_begin = on_init_end

    def __getstate__(self) -> dict[str, Any]:
        # Spawning and weight averaging copy callbacks. The hooks hold open files, and torch.multiprocessing
        # cannot send a Generator, so the state travels as bytes.
        torch.save(self._stored(), stored := io.BytesIO())
        return vars(self) | {"_hooks": None, "_loaded": None, "_state": stored.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_guard": "auto", "_hooks": None, "_shards": 0} | state)
        self.load_state_dict(torch.load(io.BytesIO(state["_state"]), map_location="cpu", weights_only=True))

    def _stored(self) -> dict[str, Any]:
        stored = self._state.to_dict()
        return with_local_tensors(stored) | {"ranks": self._shards} if self._shards else stored

    def _match_ranks(self, trainer: Any) -> None:
        """Every rank has loaded the state of rank 0."""
        (loaded, self._loaded), shards = (self._loaded, None), trainer.world_size * uses_fsdp2(trainer)
        own = own_state(trainer, loaded) if loaded and shards else None
        found = Ranks(trainer.lightning_module.device if shards else None).all(own is not None)
        if own and found:
            self._state = State.from_dict(own, self._mode, self._settings)
        elif loaded or shards != self._shards:
            self._state.forget_shards()
        self._shards = shards

    def _refuse(self, obstacle: str | None) -> None:
        if obstacle and self._mode in STEERING:
            raise refusal(obstacle)

    def _run_name(self, trainer: Any, pl_module: Any) -> str:
        return type(pl_module).__name__
