"""RotatedAdam beside tuned AdamW, Muon and SOAP. Finished runs are kept, so the same command resumes."""

import argparse
import json
from pathlib import Path

from benchmarks import schedule
from benchmarks.optimizers import step
from benchmarks.optimizers.runs import VARIANTS, Runs
from benchmarks.optimizers.tables import tables
from benchmarks.ordinary.workloads import LEARNABLE

_NAMES = [*LEARNABLE, *VARIANTS, "fine_tune"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimizers", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of data sets, which docs/benchmarks.md lists")
    parser.add_argument("--tasks", nargs="+", choices=_NAMES, default=_NAMES, metavar="TASK", help="; ".join(_NAMES))
    parser.add_argument("--step", action="store_true", help="only time a whole step; needs no data")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time, each on its own core")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"), help="default: runs/benchmark")
    options = parser.parse_args()
    if not (options.step or (options.data and options.data.is_dir())):
        parser.error("the workloads need --data, a folder. docs/benchmarks.md lists the files to put in it.")
    with schedule.workers(options.workers) as pool:
        if options.step:
            print(json.dumps(pool.submit(step.measure, "cpu").result()))
            return
        options.output.mkdir(parents=True, exist_ok=True)
        runs = Runs(options.output / "optimizers.jsonl", options.data)
        print(f"\n{tables(dict(zip(options.tasks, pool.map(runs.measure, options.tasks), strict=True)))}")


if __name__ == "__main__":
    main()
