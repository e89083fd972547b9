"""nanoGPT's CPU configuration on Tiny Shakespeare, whose README gives a loss of 1.88. The same command resumes."""

import argparse
import gzip
import json
import math
import time
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks import schedule
from benchmarks.gpt import text_loss
from benchmarks.optimizers.tables import table
from hybrid_opt import Hybrid, RotatedAdam
from hybrid_opt.tasks.transformer import Decoder

_LENGTH, _WIDTH, _LAYERS, _HEADS, _TEXTS = 64, 128, 4, 4, 12
_STEPS, _RATE, _SEEDS = 2000, 1e-3, 3
_SWEEP = (2e-3, 4e-3, 8e-3)
# In steps. Each plan has its own decay, so a short one is no part of a long one.
_PLANS = {"adamw": (1000, 1400, _STEPS), "rotated": (500, 700, _STEPS), "fast": (500, 700, _STEPS)}


@dataclass(frozen=True)
class Run:
    method: str
    steps: int
    seed: int
    lr: float = _RATE


def network(vocabulary: int) -> Decoder:
    """Without biases, with one table for input and output, and with smaller first weights at each branch's end."""
    model = Decoder(vocabulary, _LENGTH, _WIDTH, _LAYERS, _HEADS)
    model.head[1].weight = model.tokens.weight
    for layer in model.modules():
        if isinstance(layer, nn.Linear | nn.LayerNorm):
            layer.register_parameter("bias", None)
    for branch in model.branches:
        list(branch.parameters())[-1].data /= math.sqrt(2 * _LAYERS)
    return model


def fit(folder: Path, run: Run) -> dict[str, Any]:
    """The loss is over the whole last tenth of the text. The seconds are the processor's, without that."""
    characters = torch.tensor(list(gzip.decompress((folder / "shakespeare.txt.gz").read_bytes())))
    alphabet, codes = characters.unique(return_inverse=True)
    train, held_out = codes.tensor_split([int(0.9 * len(codes))])
    windows, generator = train.unfold(0, _LENGTH + 1, 1), torch.Generator().manual_seed(run.seed)
    torch.manual_seed(run.seed)
    model, started = network(len(alphabet)), time.process_time()
    optimizer, scheduler = _optimizer(model, run)
    hybrid = Hybrid(model, optimizer, text_loss, "fast", total_steps=run.steps) if run.method == "fast" else None
    for _ in range(run.steps):
        texts = windows[torch.randint(len(windows), (_TEXTS,), generator=generator)]
        (hybrid.loss(texts) if hybrid else text_loss(model, texts)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if scheduler:
            scheduler.step()
    if hybrid:
        hybrid.finish()
    seconds = round(time.process_time() - started, 2)
    return asdict(run) | {"loss": round(_validation_loss(model, held_out), 4), "seconds": seconds}


def _optimizer(model: nn.Module, run: Run) -> tuple[torch.optim.Optimizer, Any]:
    groups = [
        {"params": [param for param in model.parameters() if param.ndim == ndim], "weight_decay": decay}
        for ndim, decay in ((2, 0.1), (1, 0.0))
    ]
    if run.method == "rotated":
        return RotatedAdam(groups, total_steps=run.steps), None
    optimizer = torch.optim.AdamW(groups, run.lr, (0.9, 0.99), fused=True)

    def factor(step: int) -> float:
        """100 steps of warm-up, and a cosine down to a tenth."""
        return (step + 1) / 101 if step < 100 else 0.55 + 0.45 * math.cos(math.pi * (step - 100) / (run.steps - 100))

    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


@torch.no_grad()
def _validation_loss(model: Decoder, text: Tensor) -> float:
    windows = text.unfold(0, _LENGTH + 1, _LENGTH)
    return sum(len(part) * float(text_loss(model, part)) for part in windows.split(128)) / len(windows)


def _stored(path: Path, folder: Path, run: Run) -> dict[str, Any]:
    lines = path.read_text().splitlines() if path.exists() else []
    rows = (json.loads(line) for line in lines if line.endswith("}"))
    if not (row := next((one for one in rows if asdict(run).items() <= one.items()), None)):
        row = fit(folder, run)
        with path.open("a") as file:
            file.write(json.dumps(row) + "\n")
    return row


def _cells(rows: list[dict[str, Any]], recipes: list[dict[str, Any]]) -> list[str]:
    losses = sorted(row["loss"] for row in rows)
    times = sorted(row["seconds"] / recipe["seconds"] for row, recipe in zip(rows, recipes, strict=True))
    return [
        f"{found[len(found) // 2]:.{places}f} ({found[0]:.{places}f} to {found[-1]:.{places}f})"
        for found, places in ((losses, 3), (times, 2))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nanogpt", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds shakespeare.txt.gz")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time, each on its own core")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"), help="default: runs/benchmark")
    options = parser.parse_args()
    if not (options.data / "shakespeare.txt.gz").is_file():
        parser.error(f"{options.data} lacks shakespeare.txt.gz. docs/benchmarks.md says where it comes from.")
    options.output.mkdir(parents=True, exist_ok=True)
    result = partial(_stored, options.output / "nanogpt.jsonl", options.data)
    with schedule.workers(options.workers) as pool:
        sweep = list(pool.map(result, [Run("adamw", _STEPS, 0, rate) for rate in (_RATE, *_SWEEP)]))
        tuned = min(sweep, key=lambda row: row["loss"])["lr"]
        plans = [("adamw", _STEPS, _RATE)]
        plans += [(name, steps, tuned if name == "adamw" else _RATE) for name in _PLANS for steps in _PLANS[name]]
        runs = [Run(name, steps, seed, rate) for seed, (name, steps, rate) in product(range(_SEEDS), plans)]
        rows = list(pool.map(result, runs))
    print("AdamW's sweep:", ", ".join(f"{row['loss']:.3f} at {row['lr']:g}" for row in sweep))
    names = {"rotated": "RotatedAdam", "fast": "Fast mode"}
    cells = [
        [names.get(name, f"AdamW at {rate:g}"), f"{steps:,}", *_cells(rows[i :: len(plans)], rows[:: len(plans)])]
        for i, (name, steps, rate) in enumerate(plans)
    ]
    print(table(["optimizer", "steps", "validation loss", "time over the first row's"], cells))


if __name__ == "__main__":
    main()
