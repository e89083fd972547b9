"""What only W&B can take: histograms, tables and summaries."""

from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import Any

import numpy as np

from hybrid_opt.causes.cause import Cause
from hybrid_opt.policy.events import Event, TrialRecord
from hybrid_opt.reporting import names, trials
from hybrid_opt.reporting.record import LAYER_FIGURES, Row
from hybrid_opt.reporting.scales import SCALE_LIMIT, signed_log
from hybrid_opt.reporting.switches import COLUMNS, switch_rows

_LONGEST_TABLE = 10_000
_SUMMARIES = {
    names.LOSS: "min,last",
    names.EIGENVALUE_MIN: "min",
    names.EIGENVALUE_MAX: "max",
    names.NEGATIVE_SHARE: "max",
    names.PHASE: "last",
}


def has_key() -> bool:
    """Whether W&B could log in without asking. It knows best where its keys are, and is asked without the network."""
    import wandb

    try:
        from wandb.sdk.lib.wbauth import authenticate_session

        host = wandb.sdk.wandb_setup.singleton().settings.base_url
        return authenticate_session(host=host, source="hybrid-opt", prompt=False, update_session=False) is not None
    except (ImportError, TypeError):
        # Older releases.
        return bool(wandb.api.api_key)  # type: ignore[attr-defined]
    except wandb.errors.AuthenticationError as error:
        raise ValueError(
            f"W&B's key cannot be used ({error}). Run `wandb login`, or set WANDB_MODE=offline."
        ) from error


def is_wandb(logger: Any) -> bool:
    # By name, since the class exists in two packages.
    return any(cls.__name__ == "WandbLogger" for cls in type(logger).__mro__)


def define_summaries(logger: Any) -> None:
    if _syncs_tensorboard(logger):
        logger.experiment.define_metric(names.prefixed("hybrid*", logger._prefix), step_metric=names.STEP_AXIS)
    for name, summary in _SUMMARIES.items():
        logger.experiment.define_metric(
            names.prefixed(name, logger._prefix), step_metric=names.STEP_AXIS, summary=summary
        )


def log(logger: Any, metrics: Mapping[str, Any], step: int) -> None:
    if not _syncs_tensorboard(logger):
        logger.log_metrics(dict(metrics), step=step)
        return
    # There, Lightning drops the step.
    rows = {names.prefixed(name, logger._prefix): value for name, value in metrics.items()}
    logger.experiment.log(rows | {names.STEP_AXIS: step})


def _syncs_tensorboard(logger: Any) -> bool:
    return bool(getattr(logger, "_wandb_init", {}).get("sync_tensorboard"))


def histogram(eigenvalues: list[float]) -> Any:
    import wandb

    # Fixed bins line up from step to step, and take a constant spectrum, on which W&B's own binning raises.
    counts = np.histogram([signed_log(value) for value in eigenvalues], 4 * SCALE_LIMIT, (-SCALE_LIMIT, SCALE_LIMIT))
    return wandb.Histogram(np_histogram=counts)


def switch_table(events: list[Event]) -> Any:
    return _table(COLUMNS, switch_rows(events))


def trial_table(found: list[TrialRecord]) -> Any:
    return _table(trials.COLUMNS, trials.trial_rows(found))


def cause_table(causes: list[Cause]) -> Any:
    return _table([field.name for field in fields(Cause)], [list(astuple(cause)) for cause in causes])


def layer_table(layers: list[Row]) -> Any:
    columns = ["name", *LAYER_FIGURES]
    return _table(columns, [[layer.get(column) for column in columns] for layer in layers])


def summarize(logger: Any, texts: dict[str, str]) -> None:
    logger.experiment.summary.update({names.prefixed(name, logger._prefix): text for name, text in texts.items()})


def _table(columns: list[str], rows: list[list[Any]]) -> Any:
    import wandb

    return wandb.Table(columns=list(columns), data=rows[-_LONGEST_TABLE:])
