"""Which trials to run, and the file that lets a run resume."""

import json
import math
import multiprocessing
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from benchmarks.peers import UNTUNED
from benchmarks.tasks import TASKS
from benchmarks.trial import Trial, prepare_process, run

Results = dict[Trial, dict[str, Any]]
_RATES = [float(f"{digit}e{power}") for power in range(-5, 1) for digit in (1, 3)]
_ABLATED_SEEDS = 3
# On a plateau, the hybrid is also given these in place of the usual 0.001.
_OTHER_RATES = (3e-4, 3e-3)


def final_loss(result: dict[str, Any]) -> float:
    return result["curve"][-1][1]


def seconds_to_solve(result: dict[str, Any]) -> float:
    solved = TASKS[result["task"]].solved or -math.inf
    return next((seconds for seconds, loss in result["curve"] if loss < solved), math.inf)


def settings(result: dict[str, Any]) -> str:
    """The rate, and whatever else is not at its default."""
    names = ("frequency", "dimension", "without")
    changed = [f"{name} {result[name]}" for name in names if result.get(name) not in (None, getattr(Trial, name))]
    return ", ".join([f"{result['lr']:g}", *["cosine"] * result.get("cosine", False), *changed])


def load(path: Path) -> Results:
    lines = path.read_text().splitlines() if path.exists() else []
    # A killed run may have left half a line.
    rows = [json.loads(line) for line in lines if line.endswith("]]}")]
    return {Trial(*(row.get(field.name, field.default) for field in fields(Trial))): row for row in rows}


def peers(task: str) -> list[str]:
    if TASKS[task].peers or TASKS[task].kind == "precision":
        return list(TASKS[task].peers)
    extra = {"stalled": ["adam_glorot", "soap"], "full batch": ["soap", "lbfgs_rescaled", "broyden"]}
    return ["adam", *extra.get(TASKS[task].kind, [])]


def tuning(task: str, method: str, budget: float, results: Results) -> list[Trial]:
    """Seed 0 with the whole budget: the task's grid, then the best trial's neighbours, until none of those is better.

    The search goes as far as `results` allow, so call this again when they hold all that it returned.
    """
    chosen = TASKS[task]
    rates = chosen.soap_rates if method == "soap" else chosen.adam_rates
    if method in UNTUNED:
        rates = (chosen.usual_rate or rates[0],)
    trials = [Trial(task, method, lr, 0, budget) for lr in rates]
    while all(trial in results for trial in trials):
        if not (fresh := [trial for trial in _neighbours(_best(trials, results)) if trial not in trials]):
            break
        trials += fresh
    return trials


def _neighbours(trial: Trial) -> list[Trial]:
    task = TASKS[trial.task]
    if task.by_steps or task.kind == "hostile" or trial.method in UNTUNED:
        return []
    ladders: dict[str, Sequence[Any]] = {"lr": _RATES}
    # A plateau's trial ends when it is solved, so there is no end to decay towards.
    if trial.method in ("adam", "adam_glorot", "muon", "soap") and not task.solved:
        ladders["cosine"] = (False, True)
    if trial.method == "soap" and task.kind == "stalled":
        ladders |= {"frequency": (3, 10, 30, 100, 300, 1000), "dimension": (32, 128, 512, 10_000)}
    return [
        replace(trial, **{name: ladder[rung + move]})
        for name, ladder in ladders.items()
        for rung in [ladder.index(getattr(trial, name))]
        for move in (-1, 1)
        if 0 <= rung + move < len(ladder)
    ]


def _best(trials: Iterable[Trial], results: Results) -> Trial:
    return min(trials, key=lambda trial: (seconds_to_solve(results[trial]), final_loss(results[trial])))


def contest(task: str, budget: float, seeds: int, results: Results) -> Iterator[Trial]:
    """Each peer at its best, and the hybrid at Adam's best constant rate, or at the task's usual one."""
    chosen, tried = TASKS[task], {method: tuning(task, method, budget, results) for method in peers(task)}
    rate = chosen.usual_rate or _best((trial for trial in tried["adam"] if not trial.cosine), results).lr
    for seed in range(min(seeds, chosen.seeds)):
        yield Trial(task, "hybrid", rate, seed, budget)
        yield from (replace(_best(trials, results), seed=seed) for trials in tried.values())
        if chosen.solved:
            yield from (Trial(task, "hybrid", other, seed, budget) for other in _OTHER_RATES)
        if seed < _ABLATED_SEEDS:
            yield from (Trial(task, "hybrid", rate, seed, budget, without=name) for name in chosen.ablations)


def _start_worker(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    prepare_process()


def workers(count: int) -> ProcessPoolExecutor:
    """One thread each, on a core of its own."""
    context = multiprocessing.get_context("spawn")
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    if not 1 <= count <= len(available):
        raise SystemExit(f"--workers must be between 1 and the {len(available)} cores.")
    cores = context.SimpleQueue()
    for core in available[:count]:
        cores.put(core)
    return ProcessPoolExecutor(count, context, _start_worker, (cores,))


def complete(trials: Iterable[Trial], path: Path, pool: ProcessPoolExecutor, mnist: Path | None) -> Results:
    """Run the trials that `path` does not hold yet."""
    done = load(path)
    path.write_text("".join(json.dumps(row) + "\n" for row in done.values()))
    pending = [pool.submit(run, trial, mnist) for trial in trials if trial not in done]
    try:
        for count, future in enumerate(as_completed(pending), 1):
            row = future.result()
            with path.open("a") as file:
                file.write(json.dumps(row) + "\n")
            name = f"{row['task']}, {row['method']} at {settings(row)}, seed {row['seed']}"
            print(f"[{count}/{len(pending)}] {name}: {final_loss(row):.4g}", flush=True)
    finally:
        for future in pending:
            future.cancel()
    return load(path)
