"""Lightning's hooks in one fit, as calls of the engine."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.engine.engine import Engine
from hybrid_opt.engine.state import State
from hybrid_opt.hosts.gates import Gates
from hybrid_opt.hosts.lightning import plan
from hybrid_opt.hosts.lightning.host import TrainerHost
from hybrid_opt.hosts.lightning.step import loss_in
from hybrid_opt.hosts.lightning.validation import Validation
from hybrid_opt.runtime.host import LossFunction

# Where Lightning's own notes go, so that the summary is shown and silenced with them.
_LOG = logging.getLogger("lightning.pytorch.utilities.rank_zero")


class Hooks:
    """`own` is the callback. A hook that needs no translation goes straight to the `engine`."""

    def __init__(
        self, own: Any, trainer: Any, state: State, loss_fn: LossFunction | None, guard: str | None, record: Path | None
    ) -> None:
        self.trainer, self._module, self._global_step = trainer, trainer.lightning_module, trainer.global_step
        self._host = TrainerHost(trainer, own, loss_fn)
        ranks = Ranks(self._module.device if trainer.world_size > 1 else None)
        validation = Validation(trainer, own, guard, lambda question: self.engine.containment.warn(question))
        outputs = (trainer.loggers, record) if trainer.is_global_zero else ([], None)
        self.engine: Engine = Engine(state, self._host, validation, ranks, *outputs)
        self._gates: Gates | None = None
        # None: there is no phase to show, or nowhere to show it.
        self._shown_phase = "" if state.journal.steers and trainer.progress_bar_callback else None

    def start(self, name: str) -> None:
        engine = self.engine
        engine.start(name, self._position)
        if engine.state.journal.automatic:
            # Checked weights must be in place before a validation draws its data, and Lightning has no hook there.
            self._gates = Gates(
                (self.trainer.fit_loop.epoch_loop.val_loop, "run", partial(self._gate, engine.validating)),
                # `on_save_checkpoint` would come too late, and not at all with `save_weights_only`.
                (self.trainer, "save_checkpoint", partial(self._gate, engine.saving)),
                (self.trainer.fit_loop, "on_advance_end", partial(self._gate, engine.ending_epoch)),
            )

    def reload(self, state: State) -> None:
        """A finder has restored the checkpoint that it saved before its own run."""
        self._global_step = state.journal.step * max(len(self.trainer.optimizers), 1)
        self.engine.reload(state)

    def start_batch(self, batch: Any, index: int) -> None:
        self.engine.start_batch(batch, index, self._position)

    def before_backward(self, loss: Tensor) -> None:
        self.engine.before_backward(loss, counts=not self._module.automatic_optimization)

    def end_batch(self, outputs: Any) -> None:
        trainer, loss = self.trainer, loss_in(outputs) if self._module.automatic_optimization else None
        before, self._global_step = self._global_step, trainer.global_step
        self.engine.end_batch(loss, plan.rounds(trainer, self._global_step - before), plan.is_last_step(trainer))
        if self._shown_phase is not None:
            self.engine.containment.feature("its phase in the progress bar", self._show_phase)

    def end_validation(self) -> None:
        if not self.trainer.sanity_checking:
            self.engine.end_validation(lambda: self.trainer.callback_metrics)

    def end(self) -> None:
        self.engine.end(self._remove_gates())
        if self.trainer.is_global_zero:
            self.engine.tell(_LOG.log)

    def abort(self) -> None:
        self.engine.abort(self._remove_gates())

    @property
    def _position(self) -> int:
        return self.trainer.fit_loop.epoch_loop._batches_that_stepped

    def _remove_gates(self) -> int:
        """Returns the steps that the fit has taken."""
        if self._gates:
            self._gates.remove()
        return plan.rounds(self.trainer, self.trainer.global_step)

    def _show_phase(self) -> None:
        if (phase := self.engine.phase) != self._shown_phase:
            self._shown_phase = self.trainer.progress_bar_metrics["phase"] = phase

    @contextmanager
    def _gate(self, moment: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
        trainer = self.trainer
        is_ours = trainer.state.fn == "fit" and not trainer.sanity_checking and self._host.is_listening
        # EarlyStopping and `max_time` ask for the end before the last validation or checkpoint.
        if is_ours and plan.is_stopping(trainer):
            self.engine.prepare_to_stop()
        with moment() if is_ours else nullcontext():
            yield
