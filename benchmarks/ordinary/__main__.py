"""Fast mode beside the user's recipe and a sweep of AdamW, Muon and SOAP. The same command resumes."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import schedule
from benchmarks.ordinary.sweep import stored
from benchmarks.ordinary.tables import HEADS, compare
from benchmarks.ordinary.workloads import WORKLOADS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ordinary", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of data sets")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--workers", type=int, default=1, help="workloads at a time, each on its own core")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark/ordinary.jsonl"))
    options = parser.parse_args()

    options.output.parent.mkdir(parents=True, exist_ok=True)
    with schedule.workers(options.workers) as pool:
        rows = list(pool.map(partial(compare, partial(stored, options.output, options.data)), options.workloads))
    for head, table in zip(HEADS, zip(*rows, strict=True), strict=True):
        print("", *(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *table)), sep="\n")


if __name__ == "__main__":
    main()
