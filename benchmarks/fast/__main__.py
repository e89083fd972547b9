"""Fast mode beside RotatedAdam alone and the recipe, in real Trainers. The same command resumes."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import schedule
from benchmarks.fast import memory
from benchmarks.fast.runs import LEARNABLE_HEADS, OTHER_HEADS, row_of
from benchmarks.optimizers.tables import table
from benchmarks.ordinary.sweep import stored
from benchmarks.ordinary.workloads import LEARNABLE

_NAMES = [*LEARNABLE, "forecast", "fine_tune", "noise"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fast", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of data sets, which docs/benchmarks.md lists")
    parser.add_argument("--tasks", nargs="+", choices=_NAMES, default=_NAMES, metavar="TASK", help=", ".join(_NAMES))
    parser.add_argument("--memory", action="store_true", help="only measure the peak memory; needs no data")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time, each on its own core")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"), help="default: runs/benchmark")
    options = parser.parse_args()
    if options.memory:
        plain, fast = (_in_own_process(fast) for fast in (False, True))
        added = [f"{fast[key] - plain['peak']:.1f}" for key in ("step", "peak")]
        heads = ["parameters", "copies added in a step", "at the peak"]
        print(table(heads, [[f"{plain['parameters']:,}", *added]]))
        return
    if not (options.data and options.data.is_dir()):
        parser.error("the workloads need --data, a folder. docs/benchmarks.md lists the files to put in it.")
    options.output.mkdir(parents=True, exist_ok=True)
    with schedule.workers(options.workers) as pool:
        result = partial(stored, options.output / "fast.jsonl", options.data)
        rows = list(pool.map(partial(row_of, result), options.tasks))
    for heads in (LEARNABLE_HEADS, OTHER_HEADS):
        print("\n" + table(heads, [row for row in rows if len(row) == len(heads)]))


def _in_own_process(fast: bool) -> dict[str, float]:
    with schedule.workers(1) as pool:
        return pool.submit(memory.peaks, fast).result()


if __name__ == "__main__":
    main()
