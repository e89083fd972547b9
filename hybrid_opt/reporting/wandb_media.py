"""What only W&B can take: histograms, tables and summaries."""

from typing import Any

import numpy as np

from hybrid_opt.policy.events import Event
from hybrid_opt.reporting import names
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


def is_wandb(logger: Any) -> bool:
    # By name, since the class exists in two packages.
    return any(cls.__name__ == "WandbLogger" for cls in type(logger).__mro__)


def define_summaries(logger: Any) -> None:
    for name, summary in _SUMMARIES.items():
        logger.experiment.define_metric(name, step_metric=names.STEP_AXIS, summary=summary)


def histogram(eigenvalues: list[float]) -> Any:
    import wandb

    # Fixed bins line up from step to step, and take a constant spectrum, on which W&B's own binning raises.
    counts = np.histogram([signed_log(value) for value in eigenvalues], 4 * SCALE_LIMIT, (-SCALE_LIMIT, SCALE_LIMIT))
    return wandb.Histogram(np_histogram=counts)


def switch_table(events: list[Event]) -> Any:
    import wandb

    return wandb.Table(columns=list(COLUMNS), data=switch_rows(events)[-_LONGEST_TABLE:])
