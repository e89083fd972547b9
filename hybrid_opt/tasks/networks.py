"""What the recipes' models share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import torch
from lightning.pytorch import LightningModule
from torch import nn

Activation = Literal["sigmoid", "tanh", "relu"]
_ACTIVATIONS = {"sigmoid": nn.Sigmoid, "tanh": nn.Tanh, "relu": nn.ReLU}


def perceptron(widths: Sequence[int], activation: Activation) -> nn.Sequential:
    """Linear layers with `activation` between them, and none after the last."""
    if len(widths) < 2 or min(widths) < 1:
        raise ValueError(f"a network needs at least two layer widths, each at least 1, not {list(widths)}")
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), _ACTIVATIONS[activation]())]
    return nn.Sequential(*layers[:-1])


class AdamModule(LightningModule):
    """An ordinary module with an ordinary Adam. It knows nothing of the callback."""

    def __init__(self, lr: float) -> None:
        super().__init__()
        if not lr > 0:
            raise ValueError(f"lr must be positive, not {lr}")
        self.lr = lr

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
        return torch.optim.Adam(self.parameters(), self.lr, fused=not self.trainer.gradient_clip_val)
