"""A W&B run that the user also logs to, as one of the engine's loggers."""

from typing import Any

from hybrid_opt.reporting import names


class WandbLogger:
    """Named and shaped like Lightning's, which the reporter knows.

    Metrics join the user's next row. One of our own would move the run's step on, and W&B drops what the user then
    logs with a lower `step`. So other rows wait for `flush`, unless the host is known to give no `step`.
    """

    _prefix = ""

    def __init__(self, run: Any, may_commit: bool = False) -> None:
        self.experiment, self._may_commit = run, may_commit
        # The latest row, and the run's own step at that time.
        self._row: dict[str, Any] = {}
        self._run_step = -1
        self._waiting: list[dict[str, Any]] = []

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        run = self.experiment
        if self._row.get(names.STEP_AXIS) != step:
            if self._run_step == run.step:
                run.log({}) if self._may_commit else self._waiting.append(self._row)
            self._row = {names.STEP_AXIS: step}
        self._row |= metrics
        run.log(metrics | {names.STEP_AXIS: step}, commit=False)
        self._run_step = run.step

    def flush(self) -> None:
        """The latest row comes last, since the run's summary follows that."""
        waiting, self._waiting = self._waiting, []
        if waiting:
            self.experiment.log({})
            for row in (*waiting, {key: value for key, value in self._row.items() if isinstance(value, int | float)}):
                self.experiment.log(row)
