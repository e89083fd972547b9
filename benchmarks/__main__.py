"""The default mode, in healthy training and beside tuned peers. Finished runs are kept, so the same command resumes."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import schedule
from benchmarks.figures import draw
from benchmarks.ordinary.sweep import beside_recipe, stored
from benchmarks.ordinary.workloads import WORKLOADS
from benchmarks.summary import Race, tables
from benchmarks.tasks import TASKS
from benchmarks.trial import Trial

# Those of docs/benchmarks.md.
_USUAL = [*WORKLOADS, "helmholtz", "reaction", "convection", "resampled_reaction", "surrogate", "photograph"]
_USUAL += ["autoencoder", "sigmoid_mlp", "sigmoid_cnn", "least_squares"]
_USUAL += ["window_sum", "induction", "adding", "temporal_order", "parity"]
_USUAL += ["soliton", "fisher", "pointer", "delayed_xor"]


def _race(
    task: str, budget: float, seeds: int, ablates: bool, complete: Callable[[list[Trial]], schedule.Results]
) -> Race:
    results, peers = complete([]), schedule.peers(task)
    while due := [t for peer in peers for t in schedule.tuning(task, peer, budget, results) if t not in results]:
        results = complete(due)
    trials = [one for one in schedule.contest(task, budget, seeds, results) if ablates or not one.without]
    results = complete(trials)
    race = Race(task, {})
    for trial in trials:
        moved = trial.method == "hybrid" and trial.lr != trials[0].lr
        name = f"The default mode at {trial.lr:g}" if moved else trial.method
        name = f"The default mode without {trial.without}" if trial.without else name
        race.methods.setdefault(name, []).append(results[trial])
    return race


def _parser() -> argparse.ArgumentParser:
    parser, names = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__), [*WORKLOADS, *TASKS]
    parser.add_argument("--data", type=Path, help="the folder of data sets, which docs/benchmarks.md lists")
    parser.add_argument("--mnist", type=Path, help="IDX files (default: mnist in --data, or else 5,000 shipped images)")
    parser.add_argument("--tasks", nargs="+", choices=names, metavar="TASK", help=", ".join(names))
    parser.add_argument("--quick", action="store_true", help="one seed and a tenth of the time, on the timed tasks")
    parser.add_argument("--ablations", action="store_true", help="also switch off each method in turn")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time, each on its own core")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"), help="default: runs/benchmark")
    return parser


def main() -> None:
    options = (parser := _parser()).parse_args()
    names = options.tasks or [name for name in _USUAL if not (options.quick and name in WORKLOADS)]
    workloads, tasks = ([name for name in names if name in known] for known in (WORKLOADS, TASKS))
    if workloads and options.quick:
        parser.error(f"--quick cannot shorten {', '.join(workloads)}. Leave out one or the other.")
    if workloads and not (options.data and options.data.is_dir()):
        parser.error(f"{', '.join(workloads)} need --data, a folder. docs/benchmarks.md lists the files to put in it.")
    mnist = options.mnist or (options.data and options.data / "mnist")
    options.output.mkdir(parents=True, exist_ok=True)
    # Named by the data, so that a resumed run cannot mix the two.
    path = options.output / f"trials_{'mnist' if mnist else 'sample'}.jsonl"
    with schedule.workers(options.workers) as pool:
        result = partial(stored, options.output / "ordinary.jsonl", options.data)
        pairs = list(pool.map(partial(beside_recipe, result), workloads))
        complete = partial(schedule.complete, path=path, pool=pool, mnist=mnist)
        share, seeds = (0.1, 1) if options.quick else (1, 5)
        # Task by task, so that a task's contestants meet the same machine.
        races = [_race(task, share * TASKS[task].budget, seeds, options.ablations, complete) for task in tasks]
    text = tables(pairs, races)
    (options.output / "tables.md").write_text(text, "utf-8")
    if races:
        draw(races, options.output / "curves.png")
    print(f"\n{text}\nWrote the results to {options.output}")


if __name__ == "__main__":
    main()
