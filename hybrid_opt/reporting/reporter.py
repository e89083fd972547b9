"""Sends what happens to the Trainer's loggers and to the run record."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import wraps
from pathlib import Path
from typing import Any

from hybrid_opt.causes.cause import Cause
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
_RECORD = "its record"


def _contained(method: Callable[..., None]) -> Callable[..., None]:
    """A fault in one kind of report leaves the others, and training, to go on."""

    @wraps(method)
    def contained(self: "Reporter", *arguments: Any) -> None:
        if self._record or self._loggers:
            self._feature(name, method, self, *arguments)

    name = f"the {method.__name__} part of its reports"
    return contained


class Reporter:
    """`feature` runs an action under a name. After a fault it warns, and runs none under that name again.

    `position` is the step at which the Trainer logs the latest batch. Under manual optimization that is not its
    `global_step`.
    """

    def __init__(self, loggers: Sequence[Any], record: Path | None, feature: Callable[..., Any]) -> None:
        self._feature = feature
        self._loggers, self.position = list(loggers), 0
        self._told: tuple[list[Cause], str] = ([], "")
        self._record = RecordWriter(record) if record else None
        self._started = self._last_step_ended = time.perf_counter()
        self._sigmasvd_seconds = 0.0
        self._last_was_sigmasvd = False
        self._events_seen = self._events_in_table = self._trials_seen = 0
        self._last_table = -math.inf
        self._curvature: dict[str, float] = {}
        self._eigenvalues: list[float] = []

    @_contained
    def start(self, journal: Journal, name: str) -> None:
        self._events_seen, self._trials_seen = len(journal.events), len(journal.trials)
        kept = sum(event.step == journal.step for event in journal.events)
        start = {"format": FORMAT, "name": name, "mode": journal.mode, "optimizer": journal.optimizer}
        self._write("start", start | {"step": journal.step, "events": kept})
        self._to_wandb(wandb_media.define_summaries)

    @_contained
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

    @_contained
    def move(self, move: Move) -> None:
        """A probe's spectrum stands for its step too."""
        if not self._eigenvalues:
            self.curvature(move.curvature)
        self._curvature |= {names.STEP_SIZE: move.size, names.STEP_NORM: move.norm or 0.0}

    def is_due(self, step: int, interval: int) -> bool:
        """Whether a step with nothing notable is reported. `interval` is the Trainer's `log_every_n_steps`."""
        return bool((self._record and (step + 1) % WINDOW == 0) or (self._loggers and _is_log_step(step, interval)))

    @_contained
    def step(
        self,
        step: int,
        state: Progress,
        read: Callable[[bool], tuple[float, float]],
        method: str,
        interval: int,
    ) -> None:
        """Log every probe, every Newton-type step and the step after, and otherwise as often as the Trainer does."""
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

    @_contained
    def layers(self, step: int, layers: list[Vitals]) -> None:
        figures = [{name: getattr(layer, name) for name in LAYER_FIGURES} for layer in layers]
        rows = [{"name": layer.name} | finite(found) for layer, found in zip(layers, figures, strict=True)]
        if rows:
            self._write("layers", {"step": step, "layers": rows})
            self._log_media(names.LAYER_TABLE, lambda: wandb_media.layer_table(rows))

    @_contained
    def causes(self, state: Progress) -> None:
        """Whenever they have changed."""
        findings = state.findings
        if (causes := findings.causes, remark := findings.remark) == self._told:
            return
        self._told = causes, remark
        found = {"causes": list(map(asdict, causes)), "unexplained": bool(remark), "remark": remark}
        self._write("causes", {"step": state.journal.step} | found)
        self._log_media(names.CAUSE_TABLE, lambda: wandb_media.cause_table(causes))
        self._summarize(state)

    @_contained
    def validation(self, step: int, read: Callable[[], Mapping[str, Any]]) -> None:
        """A metric with a value for each class is left out."""
        numbers = {name: float(value) for name, value in read().items() if _is_scalar(value)} if self._record else {}
        self._write("validation", {"step": step, "metrics": numbers})

    @_contained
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

    @_contained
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
        self._send(lambda logger: self._log_to(logger, totals | self._times(logger)))
        self._write(
            "end", {"step": journal.step, **summary(journal), "winner": journal.winner, "advice": journal.advice}
        )
        if self._record:
            self._feature(_RECORD, self._record.close)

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
            self._log_to(logger, metrics)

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
        self._send(lambda logger: self._log_to(logger, finite(scores)))

    def _times(self, logger: Any) -> dict[str, float]:
        if not wandb_media.is_wandb(logger):
            return {}
        others = self._last_step_ended - self._started - self._sigmasvd_seconds
        return {names.ADAM_SECONDS: others, names.SIGMASVD_SECONDS: self._sigmasvd_seconds}

    def _log_table(self, journal: Journal) -> None:
        self._events_in_table, self._last_table = len(journal.events), time.perf_counter()
        self._log_media(names.SWITCH_TABLE, lambda: wandb_media.switch_table(journal.events))

    def _log_media(self, name: str, make: Callable[[], Any]) -> None:
        self._to_wandb(lambda logger: self._log_to(logger, {name: make()}), f"the table {name}")

    def _summarize(self, state: Progress) -> None:
        cause = next((cause.name for cause in state.findings.causes), "none")
        self._to_wandb(
            lambda logger: wandb_media.summarize(logger, {names.CAUSE: cause, names.VERDICT: short_summary(state)})
        )

    def _write(self, kind: str, row: Row) -> None:
        timed = row | {"seconds": round(time.perf_counter() - self._started, 4)}
        if self._record:
            self._feature(_RECORD, self._record.write, kind, timed)

    def _log_to(self, logger: Any, metrics: Mapping[str, Any]) -> None:
        if wandb_media.is_wandb(logger):
            wandb_media.log(logger, metrics, self.position)
        else:
            logger.log_metrics(metrics, step=self.position)

    def _to_wandb(self, action: Callable[[Any], None], what: str = "its summaries") -> None:
        self._send(lambda logger: action(logger) if wandb_media.is_wandb(logger) else None, what)

    def _send(self, action: Callable[[Any], None], what: str = "its metrics") -> None:
        for number, logger in enumerate(self._loggers, 1):
            place = type(logger).__name__ + f" (logger {number})" * (len(self._loggers) > 1)
            self._feature(f"{what} in {place}", action, logger)


def _is_scalar(value: Any) -> bool:
    return getattr(value, "numel", lambda: 1)() == 1


def _is_log_step(step: int, interval: int) -> bool:
    return interval > 0 and (step + 1) % max(interval, WINDOW) == 0


def _thinned(eigenvalues: list[float]) -> list[float]:
    """In ascending order, with four digits. A long spectrum is given by evenly spaced quantiles."""
    ordered, count = sorted(eigenvalues), min(len(eigenvalues), _MOST_RECORDED_EIGENVALUES)
    return [float(f"{ordered[round(i * (len(ordered) - 1) / max(count - 1, 1))]:.4g}") for i in range(count)]
