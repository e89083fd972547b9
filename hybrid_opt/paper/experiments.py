"""The paper's experiments: from a config to traces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid_opt.paper import baselines, problems
from hybrid_opt.paper.autoencoder import WIDTHS, autoencoder_traces
from hybrid_opt.paper.config import Experiment
from hybrid_opt.paper.gisette import gisette_like
from hybrid_opt.paper.problems import Problem
from hybrid_opt.paper.stand_ins import GENERATORS
from hybrid_opt.paper.traces import Trace, stepping, trace
from hybrid_opt.solver.optimizer import SigmaSVD
from hybrid_opt.tasks import mnist
from hybrid_opt.tasks.readers.labels import Table
from hybrid_opt.tasks.readers.tables import read_table

Starter = Callable[[int], Iterator[None]]


@dataclass(frozen=True)
class Sources:
    file: Path | None = None
    label: int | str | None = None
    mnist: Path | None = None


def run_experiment(experiment: Experiment, sources: Sources) -> dict[str, Any]:
    """`panels` maps a starting point to each method's traces, one for each seed."""
    result: dict[str, Any] = {"format": 1, "title": experiment.title, "kind": experiment.kind, "notes": []}
    if experiment.kind == "autoencoder":
        if sources.file:
            raise ValueError("The autoencoder experiment takes images: pass --mnist FOLDER rather than --data.")
        splits = mnist.load_mnist(sources.mnist, None)
        data = f"scaled down for a CPU: {'-'.join(map(str, WIDTHS))} on MNIST at 14 × 14 ({len(splits.train):,} images)"
        panels = {"random weights": autoencoder_traces(experiment, splits)}
        return result | {"data": data, "measures": ["training error", "test error"], "panels": panels}

    table, data = _load(experiment, sources)
    problem = _problem(experiment, table)
    if problem.unbounded:
        result["notes"].append(
            "This problem is unbounded below: nothing converges, and lower only means further along."
        )
    # Under half the cost of one wrongly saturated sample.
    goal = 0.5 / len(problem.targets) if experiment.kind == "escape_rate" else -float("inf")
    methods = _methods(experiment, problem, scaled=sources.file is None)
    panels = {
        {"zero": "x = 0", "normal": "x ~ N(0, 1)"}[start]: {
            name: [_run(experiment, problem, starter, start, seed, goal) for seed in range(experiment.seeds)]
            for name, starter in methods.items()
        }
        for start in experiment.starts
    }
    result |= {"goal": goal} if experiment.kind == "escape_rate" else {}
    shape = " × ".join(f"{size:,}" for size in problem.design.shape)
    return result | {"data": f"{data}, {shape}", "measures": ["loss", "gradient norm"], "panels": panels}


def _load(experiment: Experiment, sources: Sources) -> tuple[Table, str]:
    if sources.file:
        return read_table(sources.file, sources.label), sources.file.name
    name, shape = experiment.data, (experiment.rows, experiment.features)
    if name == "gisette":
        digits = mnist.read_folder(sources.mnist)[0] if sources.mnist else mnist.sample()
        features, labels = (part.numpy() for part in gisette_like(digits, *shape))
        return Table(Path(name), features, labels), "a stand-in for gisette, made from MNIST's 4s and 9s"
    table = Table(Path(name), *GENERATORS[name](*shape, np.random.default_rng(0)))
    return table, "synthetic, as in the paper" if name == "gaussian" else f"a synthetic stand-in for {name}"


def _problem(experiment: Experiment, table: Table) -> Problem:
    if experiment.problem == "least_squares":
        return problems.LeastSquares(table.features, table.unit_targets())
    if experiment.problem == "log_linear":
        if table.labels.dtype.kind != "f" or table.labels.min() <= 0:
            raise ValueError(f"{table.path}: the log-linear problem needs positive labels, not {min(table.labels)}.")
        return problems.LogLinear(table.features, table.labels)
    classifier = problems.Logistic if experiment.problem == "logistic" else problems.SquaredHinge
    return classifier(table.features, table.split_in_two(), experiment.regularization)


def _methods(experiment: Experiment, problem: Problem, scaled: bool) -> dict[str, Starter]:
    shrink = len(problem.x) / experiment.paper_features if scaled and experiment.paper_features else 1

    def sigma(seed: int, **settings: Any) -> Iterator[None]:
        settings = {"coarse_dim": experiment.coarse_dim, "rank": rank} | settings
        return stepping(SigmaSVD([problem.x], seed=seed, **settings), problem)

    def seeded(seed: int) -> torch.Generator:
        return torch.Generator().manual_seed(seed)

    rank = experiment.rank and max(1, round(experiment.rank * shrink))
    if experiment.kind == "rank_sweep":
        ranks = [max(1, round(p * shrink)) for p in experiment.ranks]
        return {f"p = {p}": partial(sigma, rank=p) for p in ranks}
    if experiment.kind == "escape_rate":
        return {f"N = {size:g}n": partial(sigma, coarse_dim=size) for size in experiment.coarse_dims}
    known: dict[str, tuple[str, Starter]] = {
        "gd": ("GD", lambda seed: baselines.gradient_descent(problem)),
        "agd": ("AGD", lambda seed: baselines.gradient_descent(problem, momentum=0.5)),
        "adam": ("Adam", lambda seed: baselines.adam(problem, seeded(seed))),
        "newsamp": ("NewSamp", lambda seed: baselines.newsamp(problem, seeded(seed), experiment.sample_share, rank)),
        "cubic": ("Cubic Newton", lambda seed: baselines.cubic_newton(problem)),
        "low_rank_newton": ("Low-rank Newton", partial(sigma, subspace="full", coarse_dim=None)),
        "sigma": ("Sigma", partial(sigma, rank=None)),
        "sigmasvd": ("SigmaSVD", sigma),
    }
    return dict(known[name] for name in experiment.methods)


def _run(experiment: Experiment, problem: Problem, starter: Starter, start: str, seed: int, goal: float) -> Trace:
    x = problem.x.detach().zero_()
    if start == "normal":
        x.normal_(generator=torch.Generator().manual_seed(seed))

    def measure() -> tuple[float, float]:
        here = problem.closed_form()
        return float(here.loss), float(here.gradient.norm())

    return trace(starter(seed), measure, experiment.seconds, experiment.iterations, goal)
