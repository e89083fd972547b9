"""Gradient clipping, so that a shadow's steps are clipped as the real ones are."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Clipping:
    """The limits on the whole gradient's norm, and on each entry."""

    norm: float | None = None
    value: float | None = None

    @classmethod
    def between(cls, raw: list[Tensor], stepped: list[Tensor]) -> "Clipping | None":
        """What has made the one gradient of the other. None if it is no shorter."""
        before, after = (float(nn.utils.get_total_norm(parts)) for parts in (raw, stepped))
        if not 0 < after < 0.99 * before < math.inf:
            return None
        largest = float(nn.utils.get_total_norm(stepped, math.inf))
        clamped = float(nn.utils.get_total_norm([part.clamp(-largest, largest) for part in raw]))
        return cls(value=largest) if math.isclose(clamped, after, rel_tol=1e-3) else cls(norm=after)

    def apply(self, gradients: list[Tensor]) -> None:
        """In place."""
        dense = [gradient for gradient in gradients if not gradient.is_sparse]
        for gradient in dense if self.value else ():
            gradient.clamp_(-(self.value or 0.0), self.value)
        if dense and self.norm:
            torch._foreach_mul_(dense, (self.norm / (nn.utils.get_total_norm(dense) + 1e-6)).clamp_max(1.0))
