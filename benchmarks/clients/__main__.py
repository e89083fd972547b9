"""Each client with and without our one line. It needs: pip install trl peft sentence-transformers datasets"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.clients import loops, trainers
from hybrid_opt import attach


def _in_trainer(make: Callable[..., Any], folder: Path, steps: int, seed: int, mode: Any) -> tuple[float, float]:
    trainer = make(folder, steps, seed)
    if mode:
        attach(trainer, mode)
    started = time.perf_counter()
    trainer.train()
    seconds = time.perf_counter() - started
    return trainer.evaluate()["eval_loss"], seconds


# With the recipe's steps, and each run's mode and share of those.
_FROM_SCRATCH, _FINE_TUNE, _STALL = (
    [(None, 1), ("fast", 1 / 6), ("fast", 1 / 3), ("fast", 1)],
    [(None, 1), ("fast", 1)],
    [(None, 1), (None, 4), ("auto", 1)],
)
CLIENTS = {
    "causal_lm": (partial(_in_trainer, trainers.causal_lm), 600, _FROM_SCRATCH),
    "gpt_on_two_ranks": (loops.gpt_on_two_ranks, 600, _FROM_SCRATCH),
    "lora": (partial(_in_trainer, trainers.lora), 120, _FINE_TUNE),
    "sentence_embeddings": (partial(_in_trainer, trainers.sentence_embeddings), 150, _FINE_TUNE),
    "pinn": (loops.pinn, 2000, _STALL),
    "pinn_in_lightning": (loops.pinn_in_lightning, 2000, _STALL),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.clients", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with the text files")
    parser.add_argument("--clients", nargs="+", choices=CLIENTS, default=list(CLIENTS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark/clients.jsonl"))
    options = parser.parse_args()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for name in options.clients:
        run, steps, variants = CLIENTS[name]
        for mode, share in variants:
            torch.manual_seed(options.seed)
            loss, seconds = run(options.data, round(share * steps), options.seed, mode)
            row = {"client": name, "mode": mode, "steps": round(share * steps), "seed": options.seed}
            with options.output.open("a") as file:
                print(line := json.dumps(row | {"loss": loss, "seconds": round(seconds, 1)}), file=file)
            print(line, flush=True)


if __name__ == "__main__":
    main()
