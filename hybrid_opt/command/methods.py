"""The two contestants of the command's runs. Both leave the same record."""

from typing import Any, Literal

import torch

from hybrid_opt.formats import check_format
from hybrid_opt.hosts.lightning.callback import HybridOptimization
from hybrid_opt.policy.journal import OFF
from hybrid_opt.reporting.wandb_media import is_wandb

Method = Literal["hybrid", "adam"]
_KEY, _FORMAT = "hybrid_opt_command", 1


class RecipeCallback(HybridOptimization):
    """With the method "adam" it only reads and reports. Monitoring would cost the baseline time for its probes."""

    def __init__(self, name: str, method: Method, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._name = name
        if method == "adam":
            self._mode = OFF

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        for logger in filter(is_wandb, trainer.loggers):
            if trainer.is_global_zero and not logger.experiment.disabled:
                checkpoint[_KEY] = {"format": _FORMAT, "wandb_id": logger.version}

    def _run_name(self, trainer: Any, pl_module: Any) -> str:
        return self._name


def wandb_id(checkpoint: str) -> str | None:
    """Of the run that wrote it. Lightning starts its loggers before it opens a checkpoint."""
    stored = torch.load(checkpoint, map_location="cpu", weights_only=True, mmap=True).get(_KEY)
    if stored:
        check_format(stored.get("format"), _FORMAT, f"The W&B run's name in {checkpoint}")
    return stored and stored["wandb_id"]
