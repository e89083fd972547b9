"""A W&B run that the user also logs to, as one of the engine's loggers."""

from typing import Any

from hybrid_opt.reporting import names


class WandbLogger:
    """Named and shaped like Lightning's, which the reporter knows."""

    _prefix = ""

    def __init__(self, run: Any) -> None:
        self.experiment = run
        # The run's own step and the fit's, at the latest metrics.
        self._latest = (-1, -1)

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        """They join the user's next row. A row of their own would move the run's step past the user's."""
        run = self.experiment
        if self._latest[0] == run.step and self._latest[1] != step:
            run.log({})
        run.log(metrics | {names.STEP_AXIS: step}, commit=False)
        self._latest = run.step, step
