"""What only W&B can take: histograms, tables and summaries."""

import netrc
import os
from typing import Any
from urllib.parse import urlparse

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


def has_key() -> bool:
    """Whether W&B could log in without asking. Reads the environment and the netrc file, and nothing else."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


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
