"""The user's `subspace`, `coarse_dim`, `rank` and `candidates`, which say which methods are allowed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.curvature.subspaces import make_subspace

# A function from parameter groups to an optimizer, or an earlier fit's winner.
Entrant = Callable[[list[dict[str, Any]]], torch.optim.Optimizer] | Mapping[str, Any]


@dataclass(frozen=True)
class Choice:
    subspace: str | UserSubspace
    coarse_dim: int | float | None
    rank: int | None
    candidates: tuple[Entrant, ...] = ()

    def __post_init__(self) -> None:
        make_subspace("factored" if self.automatic else self.subspace, self.coarse_dim, self.rank)

    @property
    def automatic(self) -> bool:
        return self.subspace == "auto"

    @property
    def needs_squares(self) -> bool:
        return self.subspace == "residual"

    @property
    def name(self) -> str:
        return self.subspace if isinstance(self.subspace, str) else type(self.subspace).__name__

    @property
    def signature(self) -> str:
        """Stored beside the methods' state, which means nothing to other methods."""
        return f"{self.name}, {self.coarse_dim}"

    def check_memory(self, parameters: int, device: torch.device) -> None:
        for subspace in ("factored", "krylov") if self.automatic else (self.subspace,):
            make_subspace(subspace, self.coarse_dim, self.rank).check_memory(max(parameters, 1), device)
