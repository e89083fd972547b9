"""Which validation metric is protected, and in which direction."""

from collections.abc import Callable, Mapping
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from hybrid_opt.errors import UsageError
from hybrid_opt.hosts.directions import sign_by_name, words_of
from hybrid_opt.policy.validator import Metric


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
    signs = {name: sign_by_name(name) if rises is None else 1 - 2 * rises for name, rises in logged.items()} | watched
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


def _preference(name: str) -> tuple[bool, bool, int, str]:
    return "loss" not in words_of(name), name.endswith("_step"), len(name), name
