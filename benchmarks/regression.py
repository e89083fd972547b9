"""Two regressions: one that a network can fit to many digits, and one that it cannot. Scored by squared error."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import torch
from sklearn.datasets import load_sample_image
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from hybrid_opt.tasks.networks import perceptron

Batch = Sequence[Tensor]


class Regression:
    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return functional.mse_loss(network(batch[0]), batch[1])

    score = loss


class Surrogate(Regression):
    """A smooth function of four inputs, on fresh batches of 256 and in float32."""

    def model(self) -> nn.Module:
        return nn.Sequential(
            *(part for size in (4, 64, 64) for part in (nn.Linear(size, 64), nn.SiLU())), nn.Linear(64, 1)
        )

    def data(self) -> tuple[Iterable[Batch], Batch]:
        return (self._draw(256) for _ in count()), self._draw(2000, torch.Generator().manual_seed(2**31))

    @staticmethod
    def _draw(size: int, generator: torch.Generator | None = None) -> Batch:
        x = torch.empty(size, 4).uniform_(-1, 1, generator=generator)
        ripple, ridge = (3 * x[:, 0] * x[:, 1]).sin(), (-4 * (x[:, 2] - x[:, 3] * x[:, 0]) ** 2).exp()
        return x, (ripple + ridge)[:, None]


@dataclass(frozen=True)
class Photograph(Regression):
    """Colour from position, for every `stride`-th pixel of scikit-learn's china.jpg (by danielbuechele, CC BY 2.0)."""

    stride: int = 2
    batch_size: int | None = None

    def model(self) -> nn.Module:
        return perceptron([32, 96, 96, 96, 3], "relu")

    def data(self) -> tuple[Iterable[Batch], Batch]:
        image = torch.tensor(load_sample_image("china.jpg"))[:: self.stride, :: self.stride] / 255
        positions = torch.cartesian_prod(*(torch.linspace(0, 1, size) for size in image.shape[:2]))
        angles = (positions[:, :, None] * math.pi * 2 ** torch.linspace(0, 5, 8)).flatten(1)
        features, colours = torch.cat([angles.sin(), angles.cos()], 1), image.flatten(0, 1)
        if self.batch_size is None:
            return DataLoader([[features, colours]] * 1000, batch_size=None), (features, colours)
        picks = (torch.randint(len(colours), (self.batch_size,)) for _ in count())
        return ((features[rows], colours[rows]) for rows in picks), (features[::7], colours[::7])
