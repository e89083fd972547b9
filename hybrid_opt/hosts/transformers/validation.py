"""An extra call of the Trainer's own `evaluate`, which no logger or callback hears of."""

import math
from collections.abc import Callable
from typing import Any

from transformers import EarlyStoppingCallback

from hybrid_opt.errors import UsageError
from hybrid_opt.hosts.directions import sign_by_name
from hybrid_opt.hosts.loop.validation import FunctionValidator
from hybrid_opt.hosts.transformers.host import TrainerHost
from hybrid_opt.policy.validator import Metric, Stoppers


class Evaluation(FunctionValidator):
    def __init__(self, trainer: Any, host: TrainerHost, evaluate: Callable[[], Any], guard: str | None) -> None:
        has_data = trainer.eval_dataset is not None
        if guard not in ("auto", None) and not has_data:
            raise UsageError(f'guard={guard!r} needs an eval_dataset. Give the Trainer one, or pass guard="auto".')

        def validate(model: Any) -> float:
            with host.unheard():
                return self.read(evaluate(), insists=True)

        super().__init__(host, validate if has_data else None, _metric(trainer, guard), guard is None)
        self._trainer = trainer

    def read(self, metrics: dict[str, float], insists: bool = False) -> float:
        if insists and self.metric.name not in metrics:
            raise KeyError(f"the evaluation gives no {self.metric.name}; name one of {sorted(metrics)} as guard")
        return metrics.get(self.metric.name, math.nan)

    @property
    def _early_stopping(self) -> list[Any]:
        return [one for one in self._trainer.callback_handler.callbacks if isinstance(one, EarlyStoppingCallback)]

    @property
    def impatient(self) -> bool:
        stoppers = self._early_stopping
        return any(2 * one.early_stopping_patience_counter >= one.early_stopping_patience for one in stoppers)

    def stoppers(self) -> Stoppers:
        """The best value is that of the Trainer's best checkpoint, and stays."""
        return [(0.0, one.early_stopping_patience_counter) for one in self._early_stopping]

    def restore_stoppers(self, saved: Stoppers) -> None:
        for stopper, (_, count) in zip(self._early_stopping, saved, strict=False):
            stopper.early_stopping_patience_counter = count


def _metric(trainer: Any, guard: str | None) -> Metric:
    args, first = trainer.args, next(iter(trainer.eval_dataset)) if isinstance(trainer.eval_dataset, dict) else None
    watched = args.metric_for_best_model and _prefixed(args.metric_for_best_model)
    loss = f"eval_{first}_loss" if first else "eval_loss"
    name = _prefixed(guard) if guard and guard != "auto" else watched or loss
    if not (sign := (-1 if args.greater_is_better else 1) if name == watched else sign_by_name(name)):
        raise UsageError(f"Should {name} rise or fall? Say so with metric_for_best_model and greater_is_better.")
    return Metric(name, sign)


def _prefixed(name: str) -> str:
    return name if name.startswith("eval_") else f"eval_{name}"
