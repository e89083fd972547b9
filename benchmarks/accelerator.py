"""The checks that need an accelerator: the tests of real Trainers on it, and then time and memory."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import torch

from benchmarks import gpt, trial
from benchmarks.optimizers import step
from benchmarks.tasks import TASKS

TESTS = ("shadows", "precision", "plateaus", "rescue", "fast", "fast_setups", "setups", "resume", "faults")
STALLS, _STALL_SECONDS = ("autoencoder", "reaction", "window_sum"), 10
Rows = Iterator[dict[str, Any]]


def run_tests(device: torch.device) -> Rows:
    files = ["tests/device/test_accelerator.py", *(f"tests/callback/test_{name}.py" for name in TESTS)]
    command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "--accelerator", device.type, *files]
    if subprocess.run(command, check=False).returncode:
        raise SystemExit(f"Some tests fail on {device.type}.")
    yield {"passed": True}


def time_a_step(device: torch.device) -> Rows:
    yield step.measure(device.type)


def fit_gpt(size: str, contestants: tuple[str, ...], device: torch.device) -> Rows:
    for contestant in contestants:
        yield {"contestant": contestant} | gpt.fit(gpt.SIZES[size], contestant, device)


def leave_stalls(device: torch.device) -> Rows:
    """Adam alone and with the default mode, for the same time."""
    trial.QUIET.update(accelerator=device.type, devices=1)
    for task in STALLS:
        for method in ("adam", "hybrid"):
            found = trial.run(trial.Trial(task, method, TASKS[task].usual_rate or 1e-3, 0, _STALL_SECONDS), None)
            steps = {key: count for key, count in found.get("summary", {}).items() if key.endswith("_steps") and count}
            seconds, loss = found["curve"][-1]
            yield {"task": task, "method": method, "seconds": seconds, "loss": loss} | steps


CHECKS = {
    "tests": run_tests,
    "step": time_a_step,
    "124M": lambda device: fit_gpt("124M", gpt.CONTESTANTS, device),
    "1B": lambda device: fit_gpt("1B", ("adamw", "fast"), device),
    "stalls": leave_stalls,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS), help="default: all")
    names = parser.parse_args().checks
    if (device := torch.accelerator.current_accelerator(check_available=True)) is None:
        raise SystemExit(f"Nothing was checked: torch {torch.__version__} finds no GPU or other accelerator here.")
    trial.prepare_process()
    card = getattr(torch.get_device_module(device), "get_device_name", lambda: device.type)()
    for name in names:
        where = {"check": name, "card": card, "torch": torch.__version__}
        try:
            for row in CHECKS[name](device):
                print(json.dumps(where | row), flush=True)
        except torch.OutOfMemoryError:
            print(json.dumps(where | {"error": "it does not fit in this card's memory"}), flush=True)


if __name__ == "__main__":
    main()
