"""A physics-informed network for a Poisson equation: a full-batch loss that differentiates inside."""

import math
from collections.abc import Sequence

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader
from torchmetrics import MeanSquaredError

from hybrid_opt.tasks.networks import AdamModule, perceptron

# The solution is the sum of amplitude · sin(π · frequency · x).
_MODES = ((1.0, 1), (0.3, 3))


def solution(x: Tensor) -> Tensor:
    return torch.stack([size * torch.sin(math.pi * k * x) for size, k in _MODES]).sum(0)


def source(x: Tensor) -> Tensor:
    return torch.stack([size * (math.pi * k) ** 2 * torch.sin(math.pi * k * x) for size, k in _MODES]).sum(0)


class Poisson(AdamModule):
    """Solves −u″ = f on [−1, 1] with u(±1) = 0. Validation measures the squared error against the exact solution.

    Args:
        hidden: The hidden layers' widths.
        lr: Adam's learning rate.
    """

    def __init__(self, hidden: Sequence[int] = (32, 32), lr: float = 0.003) -> None:
        super().__init__(lr)
        self.save_hyperparameters()
        self.network = perceptron([1, *hidden, 1], "tanh")
        self.val_error, self.test_error = MeanSquaredError(), MeanSquaredError()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def residual(self, points: Tensor) -> Tensor:
        """The loss. The first and last points are the boundary."""
        x = points.detach().requires_grad_()
        u = self(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + source(points)).square().mean() + u[[0, -1]].square().mean()

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        loss = self.residual(batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        self.val_error.update(self(batch), solution(batch))
        self.log("val/loss", self.val_error, prog_bar=True)

    def test_step(self, batch: Tensor, batch_idx: int) -> None:
        self.test_error.update(self(batch), solution(batch))
        self.log("test/loss", self.test_error)


class Grid(LightningDataModule):
    """Evenly spaced points on [−1, 1], all in one batch.

    Args:
        points: The number of training points. Validation and test use a grid eight times as fine.
        steps_per_epoch: How often an epoch repeats the batch.
    """

    def __init__(self, points: int = 128, steps_per_epoch: int = 100) -> None:
        super().__init__()
        if points < 3 or steps_per_epoch < 1:
            raise ValueError(
                f"points must be at least 3 and steps_per_epoch at least 1, not {points}, {steps_per_epoch}"
            )
        self.points, self.steps_per_epoch = points, steps_per_epoch
        self.description = f"{points} evenly spaced points on [-1, 1]"

    def train_dataloader(self) -> DataLoader:
        return self._repeated(self.points, self.steps_per_epoch)

    def val_dataloader(self) -> DataLoader:
        return self._repeated(8 * self.points, 1)

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()

    @staticmethod
    def _repeated(points: int, times: int) -> DataLoader:
        return DataLoader([torch.linspace(-1, 1, points)[:, None]] * times, batch_size=None)  # type: ignore[arg-type]
