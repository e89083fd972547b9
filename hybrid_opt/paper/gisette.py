"""A stand-in for Gisette, which was itself derived from MNIST's 4s and 9s."""

import torch
from torch import Tensor

from hybrid_opt.tasks.splits import Rows


def gisette_like(digits: Rows, rows: int, features: int) -> tuple[Tensor, Tensor]:
    """Pixels in use and products of random pairs of them, in [0, 1], and labels that are 1 for a 9."""
    generator = torch.Generator().manual_seed(0)
    chosen = ((digits.labels == 4) | (digits.labels == 9)).nonzero()[:, 0]
    images, labels = digits[chosen[torch.randperm(len(chosen), generator=generator)[:rows]]]
    pixels = images[:, (images > 0).float().mean(0) > 0.05].double()
    left, right = torch.randint(pixels.shape[1], (2, features), generator=generator)
    return torch.cat([pixels, pixels[:, left] * pixels[:, right]], dim=1)[:, :features], (labels == 9).double()
