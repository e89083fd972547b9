"""`hybrid-opt reproduce`: one experiment of the paper, from its config."""

import json
from dataclasses import replace
from pathlib import Path

import torch

from hybrid_opt.command.configs import SHIPPED, find_config, read_config
from hybrid_opt.paper.config import parse_experiment
from hybrid_opt.paper.experiments import Sources, run_experiment
from hybrid_opt.paper.views import draw, table


def reproduce(
    config: str, data: Path | None, label: int | str | None, mnist: Path | None, seconds: float | None, output: Path
) -> None:
    path = find_config(config, SHIPPED / "paper")
    experiment = parse_experiment(read_config(path), path)
    if seconds:
        experiment = replace(experiment, seconds=seconds)
    output.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    result = run_experiment(experiment, Sources(data, label, mnist))
    target = output / (f"{path.stem}_{data.name.partition('.')[0]}" if data else path.stem)
    Path(f"{target}.json").write_text(json.dumps(result))
    draw(result, Path(f"{target}.png"))
    print(f"{table(result)}\n\nWrote {target}.png and {target}.json")
