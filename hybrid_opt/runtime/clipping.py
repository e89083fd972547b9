"""Gradient clipping, so that a shadow's steps are clipped as the real ones are."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Clipping:
    """The limits on the whole gradient's norm, and on each entry."""

    norm: float | None = None
    value: float | None = None

    def apply(self, gradients: list[Tensor]) -> None:
        """In place."""
        dense = [gradient for gradient in gradients if not gradient.is_sparse]
        for gradient in dense if self.value else ():
            gradient.clamp_(-(self.value or 0.0), self.value)
        if dense and self.norm:
            torch._foreach_mul_(dense, (self.norm / (nn.utils.get_total_norm(dense) + 1e-6)).clamp_max(1.0))
