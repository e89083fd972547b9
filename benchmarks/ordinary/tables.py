"""The comparison as rows of two tables: the losses, and the times."""

import math

from benchmarks.ordinary.peers import PEERS
from benchmarks.ordinary.run import Run
from benchmarks.ordinary.sweep import Outcome, Result, outcome, seconds_to, tuned
from benchmarks.ordinary.workloads import WORKLOADS

HEADS = (
    ["workload", "recipe", "AdamW", "Muon", "SOAP", "fast", "fast, rate ÷ 10", "fast, rate × 10"],
    ["workload", "recipe's seconds", "fast, same steps", "to the recipe's loss", "to the best AdamW's loss"],
)


def _loss(found: Outcome) -> str:
    return f"{found.loss:.4g} ({found.worst:.4g})" + f" at {found.run.rate:g}×" * (found.run.method in PEERS)


def _share(seconds: float, of: Outcome) -> str:
    return f"{seconds / of.seconds:.2f}×" if seconds < math.inf else "not reached"


def compare(result: Result, name: str) -> tuple[list[str], list[str]]:
    """A row for each table. Where fitting faster is no gain, there is no sweep."""
    workload = WORKLOADS[name]
    title = workload.title + " (set aside)" * workload.set_aside
    recipe, fast = (outcome(result, Run(name, method)) for method in ("recipe", "fast"))
    times = [title, f"{recipe.seconds:.1f}", _share(fast.seconds, recipe)]
    if not workload.learnable:
        return [title, _loss(recipe), *"–––", _loss(fast), *"––"], [*times, *"––"]
    peers = [tuned(result, name, method) for method in PEERS]
    mistuned = [outcome(result, Run(name, "fast", rate)) for rate in (0.1, 10.0)]
    # AdamW's step is the recipe's, whose runs were made next to these.
    times += [_share(seconds_to(result, name, goal.loss), recipe) for goal in (recipe, peers[0])]
    return [title, *map(_loss, (recipe, *peers, fast, *mistuned))], times
