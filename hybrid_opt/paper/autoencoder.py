"""The paper's autoencoder experiment at a size for a CPU: 14 × 14 images and layers a quarter as wide."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.paper.config import Experiment
from hybrid_opt.paper.traces import Trace, trace
from hybrid_opt.solver.optimizer import SigmaSVD
from hybrid_opt.tasks.autoencoder import Autoencoder
from hybrid_opt.tasks.splits import Splits

WIDTHS = (196, 250, 125, 62, 8)
_MEASURED_IMAGES = 1000


def autoencoder_traces(experiment: Experiment, splits: Splits) -> dict[str, list[Trace]]:
    """Measures the training and the test error."""
    train, test = (_halved(rows.features) for rows in (splits.train, splits.test))
    variants = zip(experiment.coarse_dims, experiment.step_sizes, strict=True)
    methods = {"Adam": None} | {f"SigmaSVD, N = {size:g}n, t = {step:g}": (size, step) for size, step in variants}

    def run(variant: tuple[float, float] | None, seed: int) -> Trace:
        torch.manual_seed(seed)
        model = Autoencoder(WIDTHS)

        @torch.no_grad()
        def measure() -> tuple[float, float]:
            return tuple(float(model.errors(images[:_MEASURED_IMAGES]).mean()) for images in (train, test))  # type: ignore[return-value]

        return trace(_training(model, train, variant, seed), measure, experiment.seconds, experiment.iterations)

    return {name: [run(variant, seed) for seed in range(experiment.seeds)] for name, variant in methods.items()}


def _halved(images: Tensor) -> Tensor:
    return functional.avg_pool2d(images.view(-1, 1, 28, 28), 2).flatten(1)


def _training(model: Autoencoder, images: Tensor, variant: tuple[float, float] | None, seed: int) -> Iterator[None]:
    adam = torch.optim.Adam(model.parameters(), 0.0025, fused=True)
    sigmasvd = variant and SigmaSVD(
        model.parameters(), coarse_dim=variant[0], nu=1e-8, lr=variant[1], momentum=0.9, seed=seed
    )
    while True:
        for rows in torch.randperm(len(images)).split(128):

            def loss(batch: Tensor = images[rows]) -> Tensor:
                return model.errors(batch).mean()

            if sigmasvd:
                sigmasvd.step(loss)
            else:
                adam.zero_grad()
                loss().backward()
                adam.step()
            yield
