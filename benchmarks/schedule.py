"""Which trials to run, and the file that lets a run resume."""

import json
import math
import multiprocessing
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import fields
from pathlib import Path
from typing import Any

from benchmarks.tasks import TASKS
from benchmarks.trial import Trial, prepare_process, run

Results = dict[Trial, dict[str, Any]]


def final_loss(result: dict[str, Any]) -> float:
    return result["curve"][-1][1]


def seconds_to_solve(result: dict[str, Any]) -> float:
    seconds, loss = result["curve"][-1]
    return seconds if loss < (TASKS[result["task"]].solved or -math.inf) else math.inf


def load(path: Path) -> Results:
    lines = path.read_text().splitlines() if path.exists() else []
    # A killed run may have left half a line.
    rows = [json.loads(line) for line in lines if line.endswith("]]}")]
    return {Trial(*(row[field.name] for field in fields(Trial))): row for row in rows}


def peers(task: str) -> list[str]:
    if TASKS[task].peers or TASKS[task].kind == "precision":
        return list(TASKS[task].peers)
    extra = {"stalled": ["soap"], "full batch": ["soap", "lbfgs", "lbfgs_rescaled"]}
    return ["adam", *extra.get(TASKS[task].kind, [])]


def tuning(task: str, method: str, budget: float) -> list[Trial]:
    """Seed 0 at each learning rate, with the whole budget."""
    rates = TASKS[task].soap_rates if method.startswith("soap") else TASKS[task].adam_rates
    if method == "adam_given":
        return [Trial(task, method, TASKS[task].usual_rate or rates[0], 0, budget)]
    return [Trial(task, method, lr, 0, budget) for lr in rates]


def contest(task: str, budget: float, seeds: int, results: Results) -> Iterator[Trial]:
    """Each peer at its best rate, and the hybrid at Adam's, or at the task's usual one."""

    def rank(trial: Trial) -> tuple[float, float]:
        return seconds_to_solve(results[trial]), final_loss(results[trial])

    best = {method: min(tuning(task, method, budget), key=rank).lr for method in peers(task)}
    for seed in range(min(seeds, TASKS[task].seeds)):
        for method, lr in {"hybrid": TASKS[task].usual_rate or best["adam"], **best}.items():
            yield Trial(task, method, lr, seed, budget)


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
            name = f"{row['task']}, {row['method']}, lr {row['lr']:g}, seed {row['seed']}"
            print(f"[{count}/{len(pending)}] {name}: {final_loss(row):.4g}", flush=True)
    finally:
        for future in pending:
            future.cancel()
    return load(path)
