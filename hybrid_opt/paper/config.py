"""The keys of an experiment's YAML file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentError, ArgumentParser
from jsonargparse.typing import PositiveFloat, PositiveInt

Method = Literal["gd", "agd", "adam", "newsamp", "cubic", "sigma", "sigmasvd", "low_rank_newton"]


@dataclass(frozen=True)
class Experiment:
    """`rank` and `ranks` are for `paper_features` features, and shrink in proportion on a smaller stand-in."""

    title: str
    kind: Literal["comparison", "rank_sweep", "escape_rate", "autoencoder"] = "comparison"
    problem: Literal["least_squares", "log_linear", "logistic", "svm"] = "least_squares"
    data: Literal["gisette", "ctslices", "covtype", "leukemia", "w8t", "news20", "gaussian"] = "gisette"
    rows: PositiveInt = 960
    features: PositiveInt = 800
    paper_features: PositiveInt | None = None
    regularization: PositiveFloat = 1e-6
    methods: list[Method] = field(default_factory=list)
    starts: list[Literal["zero", "normal"]] = field(default_factory=lambda: ["zero"])
    coarse_dim: int | float = 0.5
    rank: PositiveInt | None = None
    sample_share: PositiveFloat = 0.3
    ranks: list[PositiveInt] = field(default_factory=list)
    coarse_dims: list[int | float] = field(default_factory=list)
    step_sizes: list[PositiveFloat] = field(default_factory=list)
    seeds: PositiveInt = 3
    seconds: PositiveFloat = 3.0
    iterations: PositiveInt = 100_000


def parse_experiment(config: dict[str, Any], path: Path) -> Experiment:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Experiment)
    try:
        experiment = Experiment(**parser.parse_object(config).as_dict())
    except ArgumentError as error:
        raise ValueError(f"{path}: {error}") from error
    needed = {"comparison": "methods", "rank_sweep": "ranks"}.get(experiment.kind, "coarse_dims")
    if not getattr(experiment, needed) or not experiment.starts:
        raise ValueError(f"{path}: an experiment of kind {experiment.kind} needs the lists {needed} and starts.")
    if experiment.kind == "autoencoder" and len(experiment.step_sizes) != len(experiment.coarse_dims):
        raise ValueError(f"{path}: step_sizes needs one entry for each of coarse_dims.")
    return experiment
