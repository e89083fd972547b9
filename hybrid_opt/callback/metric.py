"""Which validation metric is protected, and in which direction."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

_FALLING = {"loss", "nll", "mse", "rmse", "mae", "mape", "error", "err", "perplexity", "ppl", "wer", "cer", "fid"}
_RISING = {"acc", "accuracy", "auc", "auroc", "ap", "map", "f1", "iou", "miou", "dice", "precision", "recall", "r2"}
_RISING |= {"psnr", "ssim", "bleu", "score", "reward", "corr", "likelihood", "elbo"}


class GuardNameError(ValueError):
    pass


@dataclass(frozen=True)
class Metric:
    """`sign` times its value is lower where it is better."""

    name: str
    sign: int


def watchers(trainer: Any) -> list[Any]:
    return [*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks]


def choose_metric(guard: str, trainer: Any, logged: Collection[str]) -> Metric | None:
    """`logged` holds the names that a validation has logged."""
    modes = {one.monitor: one.mode for one in reversed(watchers(trainer)) if getattr(one, "monitor", None)}
    if guard != "auto" and guard not in logged:
        raise GuardNameError(
            f"HybridOptimization(guard={guard!r}) names a metric that validation does not log. Name one of "
            f'{sorted(logged)}, or pass guard="auto".'
        )
    wanted = [*reversed(modes), *sorted(filter(_direction, logged), key=_preference)] if guard == "auto" else [guard]
    if (name := next((name for name in wanted if name in logged), None)) is None:
        return None
    return Metric(name, (-1 if modes[name] == "max" else 1) if name in modes else _direction(name) or 1)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", "_", name).lower()))


def _direction(name: str) -> int:
    """0 if the name does not tell."""
    words = _words(name)
    return 1 if words & _FALLING else -1 if words & _RISING else 0


def _preference(name: str) -> tuple[bool, bool, int, str]:
    return "loss" not in _words(name), name.endswith("_step"), len(name), name
