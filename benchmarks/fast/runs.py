"""The runs that one workload needs, and its row of the table."""

from dataclasses import replace

from benchmarks.optimizers.runs import Outcome
from benchmarks.optimizers.tables import time_to, with_range
from benchmarks.ordinary.run import Run
from benchmarks.ordinary.sweep import Result, in_turns
from benchmarks.ordinary.workloads import EVERY

LEARNABLE_HEADS = [
    *("workload", "fast mode", "the recipe", "against RotatedAdam", "against its best rate"),
    *("time over RotatedAdam's", "the same in 300 steps", "time to the recipe's loss"),
]
OTHER_HEADS = ["workload", "fast mode", "the recipe", "against the recipe", "time over the recipe's"]
_SHORT_STEPS = 300
# Of the recipe's steps. Plans get longer until one reaches the recipe's loss.
_SHARES = (0.08, 0.16, 0.32, 0.64)


def _outcomes(result: Result, *runs: Run) -> list[Outcome]:
    found = in_turns(result, *runs)
    return [Outcome(one.run, *([row[key] for row in one.rows] for key in ("loss", "seconds"))) for one in found]  # type: ignore[arg-type]


def row_of(result: Result, name: str) -> list[str]:
    workload, runs = EVERY[name], [Run(name, method) for method in ("fast", "recipe", "rotated")]
    if not workload.learnable:
        fast, recipe = _outcomes(result, *runs[:2])
        gap, time = fast.loss / recipe.loss - 1, fast.time_over(recipe)
        return [workload.title, with_range(fast), with_range(recipe), f"{gap:+.1%}", f"{time:.2f}"]
    fast, recipe, rotated = _outcomes(result, *runs)
    others = _outcomes(result, *(Run(name, "rotated", rate, sweep=True) for rate in (0.3, 3.0)))
    best = min(rotated, *others, key=lambda outcome: outcome.loss)
    short = _outcomes(result, *(replace(run, share=round(_SHORT_STEPS / workload.steps, 4)) for run in runs[::2]))
    plans: list[Outcome] = []
    for share in _SHARES:
        plans += _outcomes(result, Run(name, "fast", share=share))
        if plans[-1].loss <= recipe.loss:
            break
    gaps = f"{fast.loss / rotated.loss - 1:+.1%}", f"{fast.loss / best.loss - 1:+.1%} ({best.run.rate:g}×)"
    times = f"{fast.time_over(rotated):.2f}", f"{short[0].time_over(short[1]):.2f}", time_to(recipe, [*plans, fast])
    return [workload.title, with_range(fast), f"{recipe.loss:.4g}", *gaps, *times]
