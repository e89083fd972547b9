"""A `transformers.Trainer`'s events and methods, as calls of the engine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerCallback
from transformers.integrations import WandbCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from hybrid_opt.engine.interface import Record
from hybrid_opt.engine.state import Settings, State
from hybrid_opt.errors import UsageError
from hybrid_opt.hosts.gates import method_of
from hybrid_opt.hosts.loop.hybrid import Hybrid
from hybrid_opt.hosts.loop.wandb_run import WandbLogger
from hybrid_opt.hosts.transformers.host import TrainerHost
from hybrid_opt.hosts.transformers.validation import Evaluation
from hybrid_opt.runtime.host import LossFunction
from hybrid_opt.runtime.isolation import with_attributes

_STATE_FILE = "hybrid_opt_{rank}.pt"


class Attached(Hybrid):
    """The Trainer makes its optimizer when it begins to train, so the host is made then."""

    _host: TrainerHost
    _validator: Evaluation

    def __init__(
        self,
        trainer: Any,
        mode: str,
        settings: Settings,
        record: Record,
        loss_fn: LossFunction | None,
        guard: str | None,
    ) -> None:
        if any(isinstance(callback, _Events) for callback in trainer.callback_handler.callbacks):
            raise UsageError("This Trainer has been joined already. Call attach once for each Trainer.")
        self._prepare(mode, settings, record)
        self._trainer, self._own_loss, self._guard = trainer, loss_fn, guard
        self._unlogged: dict[str, float] = {}
        self._ignored_keys: list[str] | None = None
        self._resumed: dict[str, Any] | None = None
        # Its callbacks see neither batch nor loss, and come too late to choose the weights that are evaluated or saved.
        wrappers: dict[str, Callable[..., Any]] = {
            "train": self._train,
            "training_step": self._training_step,
            "evaluate": self._evaluate,
            "log": self._log,
            "_save_checkpoint": self._save_checkpoint,
            "_load_optimizer_and_scheduler": self._load_checkpoint,
            "_load_best_model": self._load_best_model,
        }
        self._own = {name: method_of(trainer, name) for name in wrappers}
        vars(trainer).update({name: partial(wrapper, self._own[name]) for name, wrapper in wrappers.items()})
        trainer.add_callback(_Events(self))

    def loss(self, batch: Any) -> Tensor:
        raise UsageError("The Trainer computes the loss. Call trainer.train().")

    def validate(self) -> float:
        raise UsageError("The Trainer validates. Call trainer.evaluate().")

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        """They join the Trainer's next row: a call of `log` of their own would make it skip that one."""
        self._unlogged |= metrics

    def begin(self) -> None:
        trainer, resumed, self._resumed = self._trainer, self._resumed, None
        self._state = State.fresh(self._mode, self._settings)
        if resumed:
            self.load_state_dict(resumed)
        self._state.journal.step = trainer.state.global_step
        host = TrainerHost(trainer, self._own["training_step"], self._own_loss)
        validator = Evaluation(trainer, host, partial(self._evaluate_unseen, self._own["evaluate"]), self._guard)
        runs = [one._wandb.run for one in trainer.callback_handler.callbacks if isinstance(one, WandbCallback)]
        self._join(host, validator, [self, *(WandbLogger(run, may_commit=True) for run in runs if run)])
        self._start()

    def _listen(self) -> None:
        """The Trainer's events tell of its steps."""

    def _evaluate_unseen(self, evaluate: Callable[..., Any]) -> Any:
        """With several data sets, `evaluate` calls itself."""
        with with_attributes(self._trainer, evaluate=evaluate):
            return evaluate(ignore_keys=self._ignored_keys)

    def _train(self, train: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._ignored_keys = args[2] if len(args) > 2 else kwargs.get("ignore_keys_for_eval")
        try:
            return train(*args, **kwargs)
        finally:
            self.abort()

    def abort(self) -> None:
        engine, self._engine = self._engine, None
        if engine:
            engine.abort(self._trainer.state.global_step)

    def _training_step(
        self, step: Callable[..., Tensor], model: Any, inputs: Any, *others: Any, **named: Any
    ) -> Tensor:
        if not (engine := self._engine):
            return step(model, inputs, *others, **named)
        accelerator, count = self._trainer.accelerator, self._trainer.current_gradient_accumulation_steps
        self._start_batch(engine, (dict(inputs), [*others, *named.values()], count))
        backward = accelerator.backward

        def seen_backward(loss: Tensor, **options: Any) -> None:
            engine.before_backward(loss, counts=False)
            backward(loss, **options)
            engine.after_backward()

        with with_attributes(accelerator, backward=seen_backward):
            loss = step(model, inputs, *others, **named)
        # The engine multiplies it by the batches of a full step.
        self._loss = self._host.as_mean(loss, count) / self._host.accumulation
        return loss

    @contextmanager
    def _showing(self, moment: str) -> Iterator[None]:
        """The weights that the user should see. Once the end is asked for, those are the final ones."""
        if (engine := self._engine) and self._trainer.control.should_training_stop:
            engine.prepare_to_stop()
        with getattr(engine, moment)() if engine else nullcontext():
            yield
        self._versions = []

    def _evaluate(self, evaluate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._showing("validating"), with_attributes(self._trainer, evaluate=evaluate):
            metrics = evaluate(*args, **kwargs)
            if self._engine and not (args or kwargs.get("eval_dataset")):
                self._validator.latest = self._validator.read(metrics)
                self._engine.end_validation(lambda: metrics)
        return metrics

    def _log(self, log: Callable[..., None], logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        # The Trainer's last row comes before any callback may load weights at the end.
        if is_last := "train_runtime" in logs:
            self.finish()
        if is_last or "loss" in logs:
            logs, self._unlogged = logs | self._unlogged, {}
        log(logs, *args, **kwargs)

    def _save_checkpoint(self, save: Callable[..., None], model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        trainer = self._trainer
        folder = Path(trainer._get_output_dir(trial), f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}")
        with self._showing("saving"):
            if self._engine and not (trainer.args.save_only_model or self._host.is_sharded):
                folder.mkdir(parents=True, exist_ok=True)
                torch.save(self.state_dict(), folder / _STATE_FILE.format(rank=trainer.args.process_index))
            save(model, trial, *args, **kwargs)

    def _load_checkpoint(self, load: Callable[..., None], checkpoint: str | None) -> None:
        load(checkpoint)
        # With more ranks than before, the new ones take the state of the first.
        names = [_STATE_FILE.format(rank=rank) for rank in (self._trainer.args.process_index, 0)]
        found = [path for name in names if checkpoint and (path := Path(checkpoint, name)).is_file()]
        self._resumed = torch.load(found[0], map_location="cpu", weights_only=True) if found else None

    def _load_best_model(self, load: Callable[[], None]) -> None:
        self.finish()
        load()


class _Events(TrainerCallback):
    def __init__(self, hybrid: Attached) -> None:
        self._hybrid = hybrid

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        # A search for the batch size begins again after running out of memory.
        self._hybrid.abort()
        self._hybrid.begin()

    def on_pre_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        if engine := self._hybrid._engine:
            engine.before_step(self._hybrid._host.optimizers[0])

    def on_substep_end(self, *args: Any, **kwargs: Any) -> None:
        self._hybrid._end_batch(steps=0)

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self._hybrid._end_batch(steps=1)

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        self._hybrid.finish()
