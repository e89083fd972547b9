"""The engine's costs: python -m benchmarks.engine. Each case runs in a fresh process."""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch

from benchmarks.alone import NewtonTypeAlone
from benchmarks.equations import Reaction
from benchmarks.sequences import token_loss
from benchmarks.trial import fit, prepare_process
from hybrid_opt import HybridOptimization, SigmaSVD, reduced_hessian
from hybrid_opt.paper import stand_ins
from hybrid_opt.paper.problems import Logistic
from hybrid_opt.tasks import mnist
from hybrid_opt.tasks.autoencoder import Autoencoder
from hybrid_opt.tasks.transformer import Decoder

PAPER = (784, 1000, 500, 250, 30)
SAMPLED_ROWS = 40


def _seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


class StepTimer(lightning.Callback):
    def __init__(self) -> None:
        self.seconds, self.peaks, self._started = list[float](), list[float](), 0.0

    def on_train_batch_start(self, *args: Any) -> None:
        self._started = time.perf_counter()

    def on_train_batch_end(self, *args: Any) -> None:
        self.seconds.append(time.perf_counter() - self._started)
        self.peaks.append(_peak_megabytes())


def _autoencoder(widths: tuple[int, ...], batch_size: int) -> tuple[Any, torch.Tensor, Callable[[], torch.Tensor]]:
    model, images = Autoencoder(widths), mnist.sample().features[torch.randperm(5000)[:batch_size]]
    return model, images, lambda: model.errors(images).mean()


def block_of_the_hessian(widths: tuple[int, ...], coordinates: int) -> str:
    """The two references are timed on 40 rows and scaled: each of their rows costs the same."""
    model, images, closure = _autoencoder(widths, 128)
    params = list(model.parameters())
    count = sum(p.numel() for p in params)
    indices = torch.randperm(count)[:coordinates]
    closure()
    before = _peak_megabytes()
    block = reduced_hessian(closure, model, indices)
    extra = _peak_megabytes() - before

    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(closure(), params, create_graph=True)])

    def by_autograd(index: torch.Tensor) -> torch.Tensor:
        return torch.cat([g.flatten() for g in torch.autograd.grad(gradient[index], params, retain_graph=True)])

    references = {"row-by-row autograd": by_autograd}
    if find_spec("curvlinops"):
        from curvlinops import HessianLinearOperator

        operator = HessianLinearOperator(model, torch.nn.MSELoss(reduction="sum"), params, [(images, images)])
        references["curvlinops"] = lambda index: operator @ torch.zeros(count).index_fill_(0, index, 1 / len(images))

    times, ratios, errors = [], {name: [] for name in references}, {}
    for _ in range(3):
        times.append(_seconds(lambda: reduced_hessian(closure, model, indices)))
        for name, row in references.items():
            started = time.perf_counter()
            rows = torch.stack([row(index)[indices] for index in indices[:SAMPLED_ROWS]])
            ratios[name].append((time.perf_counter() - started) * coordinates / SAMPLED_ROWS / times[-1])
            errors[name] = float((rows - block[:SAMPLED_ROWS]).norm() / rows.norm())
    return f"reduced_hessian, N = {coordinates}: {statistics.median(times):.1f} s, {extra:.0f} MB extra" + "".join(
        f"\n  {name}: {', '.join(f'{r:.1f}' for r in found)} times as long, relative difference {errors[name]:.0e}"
        for name, found in ratios.items()
    )


def factored_step(widths: tuple[int, ...], batch_size: int, steps: int) -> str:
    """Whole Trainer steps, alternating between the two kinds so that both meet the same machine."""
    loader, ratios, seconds = mnist.sample().loader(batch_size, shuffle=True), [], []
    before, peaks = _peak_megabytes(), list[float]()
    for _ in range(3):
        medians = []
        for callbacks in ([], [HybridOptimization("always")]):
            fit(model := Autoencoder(widths), loader, [timer := StepTimer(), *callbacks], steps)
            medians.append(statistics.median(timer.seconds[2:]))
        peaks.append(timer.peaks[-1] - before)
        ratios.append(medians[1] / medians[0])
        seconds.append(medians[1])
    count = sum(p.numel() for p in model.parameters())
    return (
        f"factored step, {count / 1e6:.1f}M parameters, batch {batch_size}: {statistics.median(seconds):.2f} s, "
        f"{statistics.median(ratios):.1f} Adam steps, peak {peaks[0]:.0f} MB with the model and Adam"
    )


def precision_step(name: str, width: int, points: int) -> str:
    """One iteration on the reaction equation."""
    equation = Reaction(width=width, inner=points)
    model, batch = equation.model(), next(iter(equation.data()[0]))
    params, closure = list(model.parameters()), partial(equation.loss, model, batch)
    before, alone = _peak_megabytes(), NewtonTypeAlone(name, params, passes=0)
    seconds = statistics.median([_seconds(partial(alone.step, closure)) for _ in range(12)][3:])
    return (
        f"{name} iteration, {sum(map(torch.numel, params)):,} parameters, {points:,} points: "
        f"{seconds:.3f} s, {_peak_megabytes() - before:.0f} MB"
    )


def probe_of_a_transformer() -> str:
    """In "monitor" mode, the first probe comes at step 0 and the second at step 10."""

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = Decoder(vocabulary=256, length=512, width=256, layers=4, heads=4)

        def training_step(self, batch: torch.Tensor, batch_idx: int) -> torch.Tensor:
            return token_loss(self.model, (batch[:, :-1], batch[:, 1:]))

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return torch.optim.Adam(self.parameters())

    text, module, callback = list(torch.randint(256, (22, 8, 513))), Module(), HybridOptimization("monitor")
    fit(module, iter(text), [plain := StepTimer()], 5)
    fit(module, iter(text), [probed := StepTimer(), callback], 22)
    adam, count = statistics.median(probed.seconds), sum(p.numel() for p in module.parameters())
    costs = [probed.seconds[event.step] / adam - 1 for event in callback.events]
    return (
        f"probes of a transformer, {count / 1e6:.1f}M parameters, 8 × 512 tokens: "
        f"{' and '.join(f'{cost:.1f}' for cost in costs)} Adam steps, counted as "
        f"{callback.summary()['extra_work']:.1f} in all; peak {probed.peaks[-1]:.0f} MB against {plain.peaks[-1]:.0f}"
    )


def long_run(subspace: str) -> str:
    """Epochs are short, so a leak for each epoch would show too."""

    class Gauge(lightning.Callback):
        def on_train_batch_end(self, trainer: lightning.Trainer, *args: Any) -> None:
            if trainer.global_step == 100 or trainer.global_step % 1000 == 0:
                peaks.append(f"{_peak_megabytes():.0f}")

    peaks: list[str] = []
    widths = (784, 64, 16) if subspace == "auto" else (784, 4)
    loader = mnist.sample().loader(128 if subspace == "auto" else 2, shuffle=True)
    fit(Autoencoder(widths), loader, [HybridOptimization("always", subspace), Gauge()], 5000)
    return f"peak memory after 100 {subspace} steps, and after each 1,000 of 5,000: {', '.join(peaks)} MB"


def news20_shape() -> str:
    features, labels = stand_ins.news20(19_996, 1_355_129, np.random.default_rng(0))
    problem = Logistic(features, labels, regularization=1e-12)
    optimizer = SigmaSVD([problem.x], coarse_dim=0.001, rank=100)
    times = [_seconds(partial(optimizer.step, problem)) for _ in range(20)]
    return (
        f"logistic regression, 19,996 × 1,355,129 with {features.nnz / 1e6:.1f}M entries, N = 0.001n, p = 100: "
        f"{statistics.median(times):.2f} s a step (slowest {max(times):.2f} s), {_peak_megabytes():.0f} MB in all"
    )


CASES: dict[str, Callable[[], str]] = {
    "reduced_hessian": partial(block_of_the_hessian, PAPER, 1400),
    "small_reduced_hessian": partial(block_of_the_hessian, (784, 600, 300, 150, 20), 600),
    "step": partial(factored_step, PAPER, 128, 10),
    "parameters": partial(factored_step, (784, 4000, 2000, 1400, 30), 128, 5),
    "batch": partial(factored_step, PAPER, 1280, 5),
    **{
        f"{method}_{name}": partial(precision_step, method, *size)
        for method in ("residual", "secant")
        for name, size in {"base": (50, 2000), "parameters": (160, 2000), "points": (50, 20_000)}.items()
    },
    "probe": probe_of_a_transformer,
    "long_run": partial(long_run, "auto"),
    "long_residual_run": partial(long_run, "residual"),
    "news20": news20_shape,
}


def _run(name: str, threads: int) -> str:
    prepare_process()
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    return CASES[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    for case in options.cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(_run, case, options.threads).result(), flush=True)
