"""`attach`. This file imports nothing of transformers, which is only an extra."""

from collections.abc import Sequence
from typing import Any

from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.engine.interface import Mode, Record, checked_settings
from hybrid_opt.hosts.loop.hybrid import Hybrid
from hybrid_opt.methods.choice import Entrant
from hybrid_opt.runtime.host import LossFunction


def attach(
    trainer: Any,
    mode: Mode = "auto",
    *,
    loss_fn: LossFunction | None = None,
    subspace: str | UserSubspace = "auto",
    coarse_dim: int | float | None = None,
    rank: int | None = None,
    seed: int = 0,
    patience: int = 20,
    record: Record = None,
    budget: float | None = 2.0,
    guard: str | None = "auto",
    candidates: Sequence[Entrant] | None = None,
    compare: bool = False,
) -> Hybrid:
    """Joins a `transformers.Trainer`, or a subclass of it, before `train`. Returns the `Hybrid` that has the results.

    The arguments are those of `HybridOptimization`. `loss_fn(model, inputs)` stands in for a replay of `training_step`.
    `guard="auto"` protects `metric_for_best_model`, or else `eval_loss`.
    """
    if not any(kind.__module__ == "transformers.trainer" for kind in type(trainer).__mro__):
        raise TypeError(
            f"attach needs a transformers.Trainer, not {type(trainer).__name__}. Give Lightning's Trainer "
            "callbacks=[HybridOptimization()], and use Hybrid in any other loop."
        )
    if loss_fn is not None and not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of (model, inputs), or None, not {loss_fn!r}")
    if guard is not None and not (isinstance(guard, str) and guard):
        raise ValueError(f'guard must be the name of an evaluation metric, "auto" or None, not {guard!r}')
    settings = checked_settings(mode, subspace, coarse_dim, rank, seed, patience, record, budget, candidates, compare)
    from hybrid_opt.hosts.transformers.attached import Attached

    return Attached(trainer, mode, settings, trainer.args.output_dir if record is True else record, loss_fn, guard)
