"""Fast mode on the plateau tasks, beside each one's best tuned peer on the same machine. The same command resumes."""

import argparse
import statistics
from dataclasses import replace
from pathlib import Path

from benchmarks import schedule
from benchmarks.trial import Trial

_SEEDS, _SECONDS = 3, 120.0
# As `python -m benchmarks` has tuned them.
_BEST_PEERS = {
    "window_sum": ("soap", 0.01),
    "induction": ("soap", 0.01),
    "adding": ("soap", 0.1),
    "temporal_order": ("adam", 0.1),
    "parity": ("adam", 0.01),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fast_plateaus", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark/fast_plateaus.jsonl"))
    output = parser.parse_args().output
    output.parent.mkdir(parents=True, exist_ok=True)
    pairs = [[Trial(task, *how, 0, _SECONDS) for how in (("fast", 0.001), peer)] for task, peer in _BEST_PEERS.items()]
    with schedule.workers(1) as pool:
        trials = [replace(trial, seed=seed) for pair in pairs for seed in range(_SEEDS) for trial in pair]
        results = schedule.complete(trials, output, pool, None)
    print("| task | fast at 0.001 | best peer | ratio |\n| --- | --- | --- | --- |")
    for pair in pairs:
        times = [[schedule.seconds_to_solve(results[replace(one, seed=i)]) for i in range(_SEEDS)] for one in pair]
        (fast, peer), cells = (
            map(statistics.median, times),
            [f"{statistics.median(t):.1f} ({max(t):.1f})" for t in times],
        )
        print(f"| {pair[0].task} | {cells[0]} | {pair[1].method} at {pair[1].lr:g}: {cells[1]} | {fast / peer:.2f}× |")


if __name__ == "__main__":
    main()
