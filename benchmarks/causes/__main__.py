"""Plants each mistake in three models, and trains 50 healthy runs."""

import argparse
import logging
import warnings
from dataclasses import replace

import torch

from benchmarks.causes.cases import MISTAKES, cured, healthy, is_named_first, planted
from benchmarks.causes.setups import fit
from hybrid_opt import HybridOptimization

_EARLY_STEPS = 100


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.causes", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_num_threads(1)

    print("| mistake | default mode | monitor, reentrant, 100 steps | error ÷ cured error |\n| --- | --- | --- | --- |")
    for name in MISTAKES:
        named, early, ratios = 0, 0, []
        for setup in (replace(one, seed=seed) for one in planted(name)):
            fit(setup, callback := HybridOptimization())
            named += is_named_first(setup, callback)
            fit(replace(setup, reentrant=True), callback := HybridOptimization("monitor"), steps=_EARLY_STEPS)
            early += is_named_first(setup, callback)
            ratios.append(fit(setup).error() / fit(cured(setup)).error())
        print(f"| {name} | {named} of 3 | {early} of 3 | {', '.join(f'{ratio:.2g}' for ratio in ratios)} |", flush=True)
    blamed = 0
    for number, setup in enumerate(runs := healthy(50, 50 * seed)):
        fit(setup, callback := HybridOptimization("monitor" if number % 2 else "auto"))
        blamed += bool(callback.causes)
        for cause in callback.causes:
            print(f"{setup}: {cause}", flush=True)
    print(f"\nA cause was named in {blamed} of {len(runs)} healthy runs.")


if __name__ == "__main__":
    main()
