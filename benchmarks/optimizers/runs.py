"""The workloads, the runs that the comparison needs, and the file that keeps them."""

import json
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.optimizers import loop
from benchmarks.ordinary import networks
from benchmarks.ordinary.workloads import LEARNABLE, WORKLOADS, Workload

SEEDS = 3
PEERS = ("adamw", "muon", "soap")
# Shorter plans, as shares of the steps.
SHARES = (0.25, 0.45, 0.7)
MULTIPLES = (0.5, 1.0, 2.0)
# Where each peer's sweep starts: around 0.001 × 2 to this power.
_MIDDLES = {
    "language": (3, 5, 4),
    "images": (5, 5, 4),
    "variational": (2, 3, 3),
    "tabular": (2, 3, 3),
    "operator": (4, 4, 5),
    "recurrent": (6, 5, 5),
    "diffusion": (5, 6, 7),
    "contrastive": (3, 5, 5),
}


def _variants(name: str, wide: Any) -> dict[str, Workload]:
    usual = WORKLOADS[name]
    size, held_out = usual.batch_sizes
    changes = {
        "batch ÷ 8": {"batch_sizes": (size // 8, held_out), "steps": 2 * usual.steps},
        "batch × 8": {"batch_sizes": (size * 8, held_out), "steps": usual.steps // 8},
        "width × 4": {"network": wide, "steps": usual.steps // 4},
    }
    return {f"{name}, {how}": replace(usual, title=f"{usual.title}, {how}", **new) for how, new in changes.items()}


VARIANTS = _variants("language", partial(networks.LanguageModel, 256))
VARIANTS |= _variants("tabular", partial(networks.Regression, 13, 512, 512, 512, 1, dropouts=2))
_ALL = WORKLOADS | LEARNABLE | VARIANTS


@dataclass(frozen=True)
class Run:
    """`rate` is a peer's learning rate, or RotatedAdam's multiple of its natural one. A sweep's times are not used."""

    workload: str
    method: str
    rate: float = 1.0
    share: float = 1.0
    seed: int = 0
    sweep: bool = False


@dataclass(frozen=True)
class Outcome:
    """A run on each seed."""

    run: Run
    losses: list[float]
    times: list[float]

    @property
    def loss(self) -> float:
        return median(self.losses)

    def time_over(self, other: "Outcome") -> float:
        return median(own / theirs for own, theirs in zip(self.times, other.times, strict=True))


@dataclass(frozen=True)
class Runs:
    path: Path
    folder: Path

    def result(self, run: Run) -> dict[str, Any]:
        """Its row, which is made if the file lacks it. A killed run may have left half a line."""
        lines = self.path.read_text("utf-8").splitlines() if self.path.exists() else []
        for row in (json.loads(line) for line in lines if line.endswith("}")):
            if asdict(run).items() <= row.items():
                return row
        workload = replace(_ALL[run.workload], steps=round(run.share * _ALL[run.workload].steps))
        make = partial(loop.peer, run.method, run.rate) if run.method in PEERS else partial(loop.rotated, run.rate)
        row = asdict(run) | loop.train(workload, self.folder, run.seed, make)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")
        print(f"{run}: {row['loss']:.4g} in {row['seconds']:.1f} s", flush=True)
        return row

    def in_turns(self, *runs: Run) -> list[Outcome]:
        """Seed by seed, so that a machine that changes its pace does so for all."""
        by_run = zip(*([self.result(replace(run, seed=seed)) for run in runs] for seed in range(SEEDS)), strict=True)
        return [
            Outcome(run, [row["loss"] for row in rows], [row["seconds"] for row in rows])
            for run, rows in zip(runs, by_run, strict=True)
        ]

    def best_rate(self, workload: str, method: str) -> float:
        """Of rates a factor of 2 apart, on seed 0. Five at first, and more until the best is inside the grid."""
        middle = _MIDDLES.get(workload, (3, 4, 4))[PEERS.index(method)]
        first, last = middle - 2, middle + 2
        while True:
            rates = [0.001 * 2**power for power in range(first, last + 1)]
            best = min(rates, key=lambda rate: self.result(Run(workload, method, rate, sweep=True))["loss"])
            if rates[0] < best < rates[-1]:
                return best
            first, last = first - (best == rates[0]), last + (best == rates[-1])

    def measure(self, name: str) -> list[Outcome]:
        if name in VARIANTS:
            return self.in_turns(*(Run(name, "rotated", multiple, sweep=True) for multiple in MULTIPLES))
        if name == "fine_tune":
            # Its recipe has the peers' schedule.
            return self.in_turns(Run(name, "adamw", WORKLOADS[name].lr), Run(name, "rotated"))
        peers = [Run(name, method, self.best_rate(name, method)) for method in PEERS]
        return self.in_turns(*peers, *(Run(name, "rotated", share=share) for share in (*SHARES, 1.0)))
