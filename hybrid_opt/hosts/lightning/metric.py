"""Which validation metric is protected, and in which direction."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from hybrid_opt.errors import UsageError
from hybrid_opt.policy.validator import Metric

# Whole names whose direction is part of their definition. One word more, as in "acc_drop", and it is not known.
_DEFINED = dict.fromkeys(("nll", "mse", "rmse", "mae", "mape", "err", "perplexity", "ppl", "wer", "cer", "fid"), 1)
_DEFINED |= dict.fromkeys(("acc", "accuracy", "auc", "auroc", "f1", "iou", "miou", "r2", "psnr", "ssim", "bleu"), -1)
_RANKING = ("ndcg", "mrr", "map", "recall", "precision", "hr", "hit", "hits", "hit_rate", "hit_ratio")
_STAGES = {"val", "valid", "validation", "eval", "dev", "test", "step", "epoch", "dataloader", "idx"}
_NEGATIONS = {"neg", "negative", "minus", "inv", "inverse"}


class UnknownDirectionError(Exception):
    """The metric that was asked for cannot be protected."""


def watchers(trainer: Any) -> list[Any]:
    return [*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks]


def plateau_schedulers(trainer: Any) -> list[tuple[str, ReduceLROnPlateau]]:
    """Each with the metric that it watches, where the Trainer knows that."""
    configs = trainer.lr_scheduler_configs
    return [(one.monitor, one.scheduler) for one in configs if isinstance(one.scheduler, ReduceLROnPlateau)]


def choose_metric(
    guard: str, trainer: Any, logged: Mapping[str, bool | None], ask: Callable[[str], None]
) -> Metric | None:
    """`logged` holds the names that a validation has logged, each with torchmetrics' `higher_is_better` if known."""
    if guard != "auto" and guard not in logged:
        raise UsageError(
            f"HybridOptimization(guard={guard!r}) names a metric that validation does not log. Name one of "
            f'{sorted(logged)}, or pass guard="auto".'
        )
    watching = [(getattr(one, "monitor", None), one) for one in watchers(trainer)] + plateau_schedulers(trainer)
    watched = {name: -1 if one.mode == "max" else 1 for name, one in reversed(watching) if name in logged}
    signs = {name: _by_definition(name) if rises is None else 1 - 2 * rises for name, rises in logged.items()} | watched
    known = [*reversed(watched), *sorted(filter(signs.get, logged), key=_preference)]
    if signs.get(guard):
        return Metric(guard, signs[guard])
    if guard != "auto" and not known:
        raise UnknownDirectionError(_question(guard))
    if guard != "auto":
        ask(f"{_question(guard)}. Until then, {known[0]} is protected in its place.")
    elif logged and not known:
        ask(f"{_question(min(logged, key=_preference))}. Until then, no validation metric is protected.")
    return Metric(known[0], signs[known[0]]) if known else None


def _question(name: str) -> str:
    return (
        f'Should {name} rise or fall? Say so with ModelCheckpoint(monitor="{name}", mode="max") or mode="min", or log '
        "it as a torchmetrics object"
    )


def _words(name: str) -> list[str]:
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", "_", name).lower())
    return [word for word in words if word not in _STAGES]


def _by_definition(name: str) -> int:
    """0 if it is not known. A loss or an error of anything should fall."""
    words = _words(name)
    if "loss" in words[:1] + words[-1:] or words[-1:] == ["error"]:
        return 0 if _NEGATIONS.intersection(words) else 1
    # A ranking metric may name its cut-off, as in "ndcg_at_10".
    ranking = re.sub(r"(_at)?(_k)?\d*$", "", "_".join(words))
    return -1 if ranking in _RANKING else _DEFINED.get("_".join(words), 0)


def _preference(name: str) -> tuple[bool, bool, int, str]:
    return "loss" not in _words(name), name.endswith("_step"), len(name), name
