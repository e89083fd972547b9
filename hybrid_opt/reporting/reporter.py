"""Sends what happens to the Trainer's loggers and to the run record."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hybrid_opt.causes.catalogue import Cause
from hybrid_opt.curvature.vitals import Vitals
from hybrid_opt.methods.method import Curvature, Move, NewtonType
from hybrid_opt.methods.registry import kind_of
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.policy.monitor import WINDOW
from hybrid_opt.policy.spectrum import spectrum_figures
from hybrid_opt.reporting import names, wandb_media
from hybrid_opt.reporting.record import FORMAT, LAYER_FIGURES, RecordWriter, Row, finite
from hybrid_opt.reporting.trials import challenger_won
from hybrid_opt.reporting.verdict import Progress, short_summary, summary

_MOST_RECORDED_EIGENVALUES = 64
# Each table is uploaded whole, so a run with many switches sends one only now and then, and at its end.
_SECONDS_BETWEEN_TABLES = 60.0


class Reporter:
    """A logger or a record that raises gets one warning and is then left alone. Training goes on.

    `position` is the step at which the Trainer logs the latest batch. Under manual optimization that is not its
    `global_step`.
    """

    def __init__(self, loggers: Sequence[Any], record: Path | None) -> None:
        self._loggers, self.position = list(loggers), 0
        self._told: tuple[list[Cause], bool] = ([], False)
        self._record = RecordWriter(record) if record else None
        self._started = self._last_step_ended = time.perf_counter()
        self._sigmasvd_seconds = 0.0
        self._last_was_sigmasvd = False
        self._events_seen = self._events_in_table = self._trials_seen = 0
        self._last_table = -math.inf
        self._curvature: dict[str, float] = {}
        self._eigenvalues: list[float] = []

    def start(self, journal: Journal, name: str) -> None:
        self._events_seen, self._trials_seen = len(journal.events), len(journal.trials)
        kept = sum(event.step == journal.step for event in journal.events)
        start = {"format": FORMAT, "name": name, "mode": journal.mode, "optimizer": journal.optimizer}
        self._write("start", start | {"step": journal.step, "events": kept})
        self._to_wandb(wandb_media.define_summaries)

    def curvature(self, found: Curvature | None) -> None:
        """Loggers get this with the step's other scalars."""
        if found is None:
            return
        figures = spectrum_figures(found.eigenvalues)
        self._curvature = {
            names.EIGENVALUE_MIN: figures["eigenvalue_min"],
            names.EIGENVALUE_MAX: figures["eigenvalue_max"],
            names.NEGATIVE_SHARE: figures["negative_share"],
            names.DECREMENT: found.decrement,
        }
        self._eigenvalues = found.eigenvalues

    def move(self, move: Move) -> None:
        """A probe's spectrum stands for its step too."""
        if not self._eigenvalues:
            self.curvature(move.curvature)
        self._curvature |= {names.STEP_SIZE: move.size, names.STEP_NORM: move.norm or 0.0}

    def is_due(self, step: int, interval: int) -> bool:
        """Whether a step with nothing notable is reported. `interval` is the Trainer's `log_every_n_steps`."""
        return bool((self._record and (step + 1) % WINDOW == 0) or (self._loggers and _is_log_step(step, interval)))

    def step(
        self,
        step: int,
        state: Progress,
        read: Callable[[bool], tuple[float, float]],
        method: str,
        interval: int,
    ) -> None:
        """Log every probe, every Newton-type step and the step after, and otherwise as often as the Trainer does."""
        if not (self._record or self._loggers):
            return
        now, sigmasvd = time.perf_counter(), issubclass(kind_of(method), NewtonType)
        if self._eigenvalues:
            self._write("spectrum", {"step": step, "eigenvalues": _thinned(self._eigenvalues)})
        self._sigmasvd_seconds += (now - self._last_step_ended) * sigmasvd
        notable = bool(self._curvature) or sigmasvd or self._last_was_sigmasvd or step == 0
        self._last_step_ended, self._last_was_sigmasvd = now, sigmasvd
        if notable or self.is_due(step, interval):
            loss, gradient_norm = read(not notable)
            row: Row = {"step": step, "loss": loss, "grad_norm": gradient_norm, "adam_scale": state.steering.scale}
            row |= {} if method == OPTIMIZER else {"remedy": method}
            self._write("step", row | {"sigmasvd": sigmasvd, "sigmasvd_seconds": self._sigmasvd_seconds})
            if notable or _is_log_step(step, interval):
                self._log(state, loss, gradient_norm, sigmasvd)
        self._curvature, self._eigenvalues = {}, []

    def layers(self, step: int, layers: list[Vitals]) -> None:
        figures = [{name: getattr(layer, name) for name in LAYER_FIGURES} for layer in layers]
        rows = [{"name": layer.name} | finite(found) for layer, found in zip(layers, figures, strict=True)]
        if rows:
            self._write("layers", {"step": step, "layers": rows})
            self._log_media(names.LAYER_TABLE, lambda: wandb_media.layer_table(rows))

    def causes(self, state: Progress) -> None:
        """Whenever they have changed."""
        findings = state.findings
        if (causes := findings.causes, findings.unexplained) == self._told:
            return
        self._told = causes, findings.unexplained
        found = {"causes": list(map(asdict, causes)), "unexplained": findings.unexplained}
        self._write("causes", {"step": state.journal.step} | found)
        self._log_media(names.CAUSE_TABLE, lambda: wandb_media.cause_table(causes))
        self._summarize(state)

    def validation(self, step: int, metrics: Mapping[str, Any]) -> None:
        if self._record:
            self._write("validation", {"step": step, "metrics": {name: float(v) for name, v in metrics.items()}})

    def events(self, journal: Journal) -> None:
        """And trials."""
        if len(journal.trials) > self._trials_seen:
            self._trials(journal)
        if len(journal.events) == self._events_seen:
            return
        fresh, self._events_seen = journal.events[self._events_seen :], len(journal.events)
        for event in fresh:
            self._write("event", asdict(event))
        switched = any(event.kind.startswith("switch") for event in fresh)
        if switched and time.perf_counter() - self._last_table > _SECONDS_BETWEEN_TABLES:
            self._log_table(journal)

    def finish(self, state: Progress) -> None:
        self.events(journal := state.journal)
        self.causes(state)
        self._summarize(state)
        if self._events_in_table < len(journal.events):
            self._log_table(journal)
        if journal.trials:
            self._log_media(names.TRIAL_TABLE, lambda: wandb_media.trial_table(journal.trials))
        # The Trainer's own logging ends with the last step, so the totals go on it too.
        totals = {names.SWITCHES: journal.counts.switches, names.ROLLBACKS: journal.counts.rollbacks}
        self._send(lambda logger: logger.log_metrics(totals | self._times(logger), step=self.position))
        self._write("end", {"step": journal.step, **summary(journal)})
        if self._record:
            self._guarded(self._record, RecordWriter.close)

    def _log(self, state: Progress, loss: float, gradient_norm: float, sigmasvd: bool) -> None:
        journal = state.journal
        scalars = self._curvature | {
            names.LOSS: loss,
            names.GRADIENT_NORM: gradient_norm,
            names.PHASE: float(sigmasvd),
            names.SWITCHES: journal.counts.switches,
            names.ROLLBACKS: journal.counts.rollbacks,
            names.ADAM_SCALE: state.steering.scale,
        }
        scalars |= {names.REMEDY_STEPS.format(remedy=name): count for name, count in journal.steps.items()}
        scalars = finite(scalars | ({} if (rate := state.learning_rate) is None else {names.LEARNING_RATE: rate}))

        def log(logger: Any) -> None:
            metrics: dict[str, Any] = scalars | self._times(logger)
            if wandb_media.is_wandb(logger):
                if self._eigenvalues:
                    metrics[names.SPECTRUM] = wandb_media.histogram(self._eigenvalues)
                if sigmasvd and names.LOSS in scalars:
                    metrics[names.SIGMASVD_LOSS] = loss
            logger.log_metrics(metrics, step=self.position)

        self._send(log)

    def _trials(self, journal: Journal) -> None:
        fresh, self._trials_seen = journal.trials[self._trials_seen :], len(journal.trials)
        for trial in fresh:
            arms = list(map(asdict, trial.arms))
            self._write(
                "trial", {"step": journal.step, "start": trial.step, "arms": arms, "winner": int(challenger_won(trial))}
            )
        real, shadow = fresh[-1].arms
        scores = {
            names.TRIALS: len(journal.trials),
            names.INCUMBENT_SCORE: real.score,
            names.CHALLENGER_SCORE: shadow.score,
        }
        self._send(lambda logger: logger.log_metrics(finite(scores), step=self.position))

    def _times(self, logger: Any) -> dict[str, float]:
        if not wandb_media.is_wandb(logger):
            return {}
        others = self._last_step_ended - self._started - self._sigmasvd_seconds
        return {names.ADAM_SECONDS: others, names.SIGMASVD_SECONDS: self._sigmasvd_seconds}

    def _log_table(self, journal: Journal) -> None:
        self._events_in_table, self._last_table = len(journal.events), time.perf_counter()
        self._log_media(names.SWITCH_TABLE, lambda: wandb_media.switch_table(journal.events))

    def _log_media(self, name: str, make: Callable[[], Any]) -> None:
        self._to_wandb(lambda logger: logger.log_metrics({name: make()}, self.position))

    def _summarize(self, state: Progress) -> None:
        cause = next((cause.name for cause in state.findings.causes), "none")
        self._to_wandb(
            lambda logger: wandb_media.summarize(logger, {names.CAUSE: cause, names.VERDICT: short_summary(state)})
        )

    def _write(self, kind: str, row: Row) -> None:
        timed = row | {"seconds": round(time.perf_counter() - self._started, 4)}
        if self._record and not self._guarded(self._record, lambda record: record.write(kind, timed)):
            self._record = None

    def _to_wandb(self, action: Callable[[Any], None]) -> None:
        self._send(lambda logger: action(logger) if wandb_media.is_wandb(logger) else None)

    def _send(self, action: Callable[[Any], None]) -> None:
        self._loggers = [logger for logger in self._loggers if self._guarded(logger, action)]

    @staticmethod
    def _guarded(target: Any, action: Callable[[Any], None]) -> bool:
        try:
            action(target)
        except Exception as error:
            message = f"HybridOptimization: {type(target).__name__} raised {error!r}, and gets nothing more from it."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return False
        return True


def _is_log_step(step: int, interval: int) -> bool:
    return interval > 0 and (step + 1) % max(interval, WINDOW) == 0


def _thinned(eigenvalues: list[float]) -> list[float]:
    """In ascending order, with four digits. A long spectrum is given by evenly spaced quantiles."""
    ordered, count = sorted(eigenvalues), min(len(eigenvalues), _MOST_RECORDED_EIGENVALUES)
    return [float(f"{ordered[round(i * (len(ordered) - 1) / max(count - 1, 1))]:.4g}") for i in range(count)]
