"""`hybrid-opt demo`: Adam and the hybrid on the paper's autoencoder, for the same time."""

import logging
import textwrap
from datetime import timedelta
from pathlib import Path

import lightning.pytorch as lightning
from lightning.pytorch.callbacks import TQDMProgressBar
from matplotlib.figure import Figure

from hybrid_opt.command.methods import Method, RecipeCallback
from hybrid_opt.command.train import prepare_process
from hybrid_opt.reporting.page import write_report
from hybrid_opt.reporting.record import Run, read_runs
from hybrid_opt.reporting.series import sigmasvd_spans
from hybrid_opt.tasks.autoencoder import Autoencoder
from hybrid_opt.tasks.data import LabelledData

_NAMES: dict[Method, str] = {"adam": "Adam", "hybrid": "Hybrid"}


def demo(seconds: float, output: Path, seed: int) -> None:
    prepare_process()
    logging.disable(logging.INFO)
    output.mkdir(parents=True, exist_ok=True)
    folder = next(path for i in range(10**6) if not (path := output / f"version_{i}").exists())
    data = LabelledData()
    print(f"Data: {data.description}\nModel: a sigmoid autoencoder, 784-1000-500-250-30 and mirrored")
    errors = {}
    for method, name in _NAMES.items():
        print(f"\n{name}, for {seconds:g} s:", flush=True)
        errors[name] = _race(method, data, seconds, folder / method, seed)
    logging.disable(logging.NOTSET)

    adam, hybrid = (read_runs(folder / method)[0] for method in _NAMES)
    print("\nWhat the callback did:")
    told = [event for event in hybrid.events if event.kind not in ("probe", "back_off", "confirm")]
    for event in told:
        print(textwrap.fill(event.reason, 110, initial_indent=f"  step {event.step:<6}", subsequent_indent=" " * 13))
    if not told:
        print("  Nothing: it needs about 60 steps to see a stall. Give it more --seconds.")
    print(f"\nTest error after {seconds:g} s (lower is better; the mean image scores about 52):")
    for name, error in errors.items():
        print(f"  {name:<8}{error:6.1f}")
    _plot([adam, hybrid], folder / "demo.png")
    print(f"\nPlot:   {folder / 'demo.png'}\nReport: {write_report([folder], folder / 'report.html')}")


def _race(method: Method, data: LabelledData, seconds: float, folder: Path, seed: int) -> float:
    lightning.seed_everything(seed, verbose=False)
    model = Autoencoder()
    trainer = lightning.Trainer(
        callbacks=[RecipeCallback(_NAMES[method], method, record=folder), TQDMProgressBar()],
        devices=1,
        max_time=timedelta(seconds=seconds),
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    )
    trainer.fit(model, datamodule=data)
    return trainer.test(model, datamodule=data, verbose=False)[0]["test/loss"]


def _plot(runs: list[Run], path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for run, colour in zip(runs, ("#7f7f7f", "#0072b2"), strict=True):
        rows = [row for row in run.rows["step"] if "loss" in row]
        axes.plot([row["seconds"] for row in rows], [row["loss"] for row in rows], color=colour, label=run.name)
        for i, span in enumerate(sigmasvd_spans(run, "seconds")):
            axes.axvspan(*span, color=colour, alpha=0.12, linewidth=0, label=None if i else "SigmaSVD steps")
    axes.set(xlabel="seconds", ylabel="training loss", ylim=(0, 70), title="A sigmoid autoencoder on MNIST")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=3, loc="upper right")
    figure.savefig(path, dpi=110)
