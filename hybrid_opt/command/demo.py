"""`hybrid-opt demo`: Adam and the hybrid on a shipped config, for the same time."""

import logging
import textwrap
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import lightning.pytorch as lightning
from lightning.pytorch.callbacks import TQDMProgressBar
from matplotlib.figure import Figure

from hybrid_opt.command.configs import SHIPPED, read_config
from hybrid_opt.command.methods import Method, RecipeCallback
from hybrid_opt.command.train import prepare_process
from hybrid_opt.reporting.page import write_report
from hybrid_opt.reporting.record import Run, read_runs
from hybrid_opt.reporting.scales import shade_of
from hybrid_opt.reporting.series import curve, method_spans
from hybrid_opt.reporting.switches import steps_of
from hybrid_opt.reporting.verdict import explanation, verdict

_NAMES: dict[Method, str] = {"adam": "Adam", "hybrid": "Hybrid"}


@dataclass(frozen=True)
class _Task:
    title: str
    seconds: float
    score: str
    # Where the plot's axis ends. None makes it logarithmic.
    top: float | None


_TASKS = {
    "autoencoder": _Task("A sigmoid autoencoder on MNIST", 45, "the mean image scores about 52", 70),
    "pinn": _Task("A physics-informed network for a Poisson equation", 15, "against the exact solution", None),
    "transformer": _Task("A transformer on sums of neighbouring numbers", 25, "guessing scores about 2.5", 3.2),
}


def demo(seconds: float | None, output: Path, seed: int, task: str = "autoencoder") -> None:
    prepare_process()
    logging.disable(logging.INFO)
    output.mkdir(parents=True, exist_ok=True)
    folder = next(path for i in range(10**6) if not (path := output / f"version_{i}").exists())
    config, chosen = read_config(SHIPPED / f"{task}.yaml"), _TASKS[task]
    data, seconds = _build(config["data"]), seconds or chosen.seconds
    print(f"{chosen.title}\nData: {data.description}")
    errors = {}
    for method, name in _NAMES.items():
        print(f"\n{name}, for {seconds:g} s:", flush=True)
        errors[name] = _race(method, config, data, seconds, folder / method, seed)
    logging.disable(logging.NOTSET)

    adam, hybrid = (read_runs(folder / method)[0] for method in _NAMES)
    for paragraph in (*explanation(hybrid.causes, hybrid.remark), " ".join(verdict(hybrid))):
        print(f"\n{textwrap.fill(paragraph, 110, break_on_hyphens=False)}")
    if not hybrid.events:
        print("It needs at least 60 steps to see a stall. Give it more --seconds.")
    print(f"\nTest error after {seconds:g} s (lower is better; {chosen.score}):")
    for name, error in errors.items():
        print(f"  {name:<8}{error:{'6.1f' if error >= 10 else '6.3g'}}")
    _plot([adam, hybrid], chosen, folder / "demo.png")
    print(f"\nPlot:   {folder / 'demo.png'}\nReport: {write_report([folder], folder / 'report.html')}")


def _build(section: dict[str, Any]) -> Any:
    return resolve_name(section["class_path"])(**section["init_args"])


def _race(method: Method, config: dict[str, Any], data: Any, seconds: float, folder: Path, seed: int) -> float:
    lightning.seed_everything(seed, verbose=False)
    model = _build(config["model"])
    trainer = lightning.Trainer(
        callbacks=[RecipeCallback(_NAMES[method], method, record=folder), TQDMProgressBar()],
        devices=1,
        max_time=timedelta(seconds=seconds),
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **{name: value for name, value in config["trainer"].items() if name in ("accelerator", "precision")},
    )
    trainer.fit(model, datamodule=data)
    return trainer.test(model, datamodule=data, verbose=False)[0]["test/loss"]


def _plot(runs: list[Run], task: _Task, path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes, labelled = figure.subplots(), set()
    for run, colour in zip(runs, ("#7f7f7f", "#0072b2"), strict=True):
        axes.plot(*curve(run, "loss", "seconds"), color=colour, label=run.name)
    for method, *span in method_spans(runs[1], "seconds"):
        label = None if method in labelled else f"{steps_of(method)} steps"
        axes.axvspan(*span, color=shade_of(method), alpha=0.45, linewidth=0, label=label)
        labelled.add(method)
    axes.set(xlabel="seconds", ylabel="training loss", title=task.title)
    axes.set(**{"ylim": (0, task.top)} if task.top else {"yscale": "log"})
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, ncols=5, loc="outside lower center")
    figure.savefig(path, dpi=110)
