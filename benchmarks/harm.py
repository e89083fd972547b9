"""Does the callback ever leave the validation loss worse than the optimizer alone would? The same command resumes."""

import argparse
import json
import math
import statistics
import time
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from torch.utils.data import DataLoader

from benchmarks import schedule
from benchmarks.moving import LEARNERS
from benchmarks.setups import Setup
from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization

_WORSE, _SEEDS = 1.1, 5
Result = dict[str, Any]


def validation_loss(setup: Setup, seed: int, *callbacks: lightning.Callback) -> float:
    """At the end of the fit. The seed sets the first weights and the order of the batches."""
    train, held_out = setup.splits()
    torch.manual_seed(seed)
    size, module = min(setup.batch_size or len(train), len(train)), LEARNERS[setup.moving](setup)
    epoch = len(train) // size
    order = torch.utils.data.BatchSampler(torch.utils.data.RandomSampler(range(len(train))), size, drop_last=True)
    batches = DataLoader(torch.utils.data.TensorDataset(train.features, train.labels), None, sampler=order)
    every = max(setup.steps // epoch // setup.validations, 1) if setup.validations else 10**6
    options = {"max_steps": setup.steps, "check_val_every_n_epoch": every, "deterministic": True}
    lightning.Trainer(callbacks=list(callbacks), **QUIET, **options).fit(module, batches, held_out.loader(500))
    loss = float(module.eval().score((held_out.features, held_out.labels)).detach())
    return loss if math.isfinite(loss) else math.inf


def compare(number: int, mode: Any = "auto") -> Result:
    """More seeds of the optimizer are run only where the callback looks worse."""
    setup, callback, started = Setup.numbered(number), HybridOptimization(mode), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "HybridOptimization")
        hybrid = validation_loss(setup, 0, callback)
    middle, plain = time.process_time(), [validation_loss(setup, 0)]
    seconds = {"hybrid": round(middle - started, 2), "plain": round(time.process_time() - middle, 2)}
    if hybrid > _WORSE * plain[0]:
        plain += [validation_loss(setup, seed) for seed in range(1, _SEEDS)]
    return {
        "number": number,
        "setup": asdict(setup),
        "hybrid": hybrid,
        "plain": plain,
        "seconds": seconds,
        "overfitting": sum(event.details.get("diagnosis") == "overfitting" for event in callback.events),
        "objective_moved": any("objective_moved" in event.details for event in callback.events),
        "warnings": [str(warning.message) for warning in caught if "HybridOptimization" in str(warning.message)],
        "summary": callback.summary(),
    }


def outcome(result: Result) -> str:
    hybrid, (same_seed, *_) = result["hybrid"], result["plain"]
    if hybrid > _WORSE * same_seed:
        return "harmed" if hybrid > _WORSE * max(result["plain"]) else "worse, within seed noise"
    return "identical" if hybrid == same_seed else "better" if _WORSE * hybrid < same_seed else "within 10%"


def table(results: list[Result]) -> str:
    lines = ["| validation loss | set-ups | median ratio | worst ratio | median time |", "| --- " * 5 + "|"]
    for name in ("better", "identical", "within 10%", "worse, within seed noise", "harmed"):
        chosen = [result for result in results if outcome(result) == name]
        ratios = [r["hybrid"] / r["plain"][0] for r in chosen if 0 < r["plain"][0] < math.inf]
        times = [r["seconds"]["hybrid"] / r["seconds"]["plain"] for r in chosen]
        cells = (
            f"{statistics.median(ratios):.2f} | {max(ratios):.2f} | {statistics.median(times):.1f}×"
            if ratios
            else "– | – | –"
        )
        lines.append(f"| {name} | {len(chosen)} | {cells} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.harm", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first set-up")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1, help="set-ups at a time, each on its own core")
    parser.add_argument("--mode", choices=["auto", "fast"], default="auto")
    parser.add_argument("--output", type=Path, help="by default in runs/benchmark")
    options = parser.parse_args()
    options.output = options.output or Path(f"runs/benchmark/harm{'_fast' * (options.mode == 'fast')}.jsonl")

    options.output.parent.mkdir(parents=True, exist_ok=True)
    lines = options.output.read_text().splitlines() if options.output.exists() else []
    # A killed run may have left half a line.
    done = {row["number"]: row for row in (json.loads(line) for line in lines if line.endswith("}}"))}
    numbers = range(options.first, options.first + options.count)
    with schedule.workers(options.workers) as pool:
        for result in pool.map(
            partial(compare, mode=options.mode), [number for number in numbers if number not in done]
        ):
            done[result["number"]] = result
            options.output.write_text("".join(json.dumps(row) + "\n" for row in done.values()))
            losses = f"{result['hybrid']:.4g} against {result['plain'][0]:.4g}"
            print(f"{result['number']} ({result['setup']['moving']} moves): {losses}, {outcome(result)}")
    results = [done[number] for number in numbers]
    print(f"\n{table(results)}")
    raise SystemExit(any(outcome(result) == "harmed" for result in results))


if __name__ == "__main__":
    main()
