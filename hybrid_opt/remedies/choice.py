"""The remedies that the user's arguments allow."""

from dataclasses import dataclass

import torch

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.residual.layout import survey
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.curvature.subspaces import make_subspace
from hybrid_opt.remedies.factored import FactoredNewton
from hybrid_opt.remedies.krylov import KrylovNewton
from hybrid_opt.remedies.newton import Newton
from hybrid_opt.remedies.protocol import Problem, Remedy
from hybrid_opt.remedies.residual import ResidualGaussNewton
from hybrid_opt.remedies.secant import Secant

# Those that `subspace="auto"` chooses among.
NAMES = ("factored", "krylov", "residual", "secant", "rotated")


@dataclass(frozen=True)
class Choice:
    subspace: str | UserSubspace
    coarse_dim: int | float | None
    rank: int | None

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
        """Stored beside the remedies' state, which means nothing to other remedies."""
        return f"{self.name}, {self.coarse_dim}"

    def check_memory(self, parameters: int, device: torch.device) -> None:
        for subspace in ("factored", "krylov") if self.automatic else (self.subspace,):
            make_subspace(subspace, self.coarse_dim, self.rank).check_memory(max(parameters, 1), device)

    def examine(self, objective: Objective, exact: bool, choosing: bool) -> Problem:
        """Without `choosing`, nothing is measured for remedies that the user has not named."""
        if not (self.needs_squares or (choosing and self.automatic)):
            return Problem(exact)
        passes = survey(objective, insist=self.needs_squares)
        return Problem(exact, objective.calibrate() if exact or passes else None, passes, objective.size)

    def prober(self, problem: Problem, generator: torch.Generator) -> Newton:
        """The remedy whose coarse model is diagnosed."""
        if not self.automatic:
            subspace = make_subspace(self.subspace, self.coarse_dim, self.rank)
            return Newton(self.name, subspace, self.rank, problem, generator)
        made = [kind(self.coarse_dim, self.rank, problem, generator) for kind in (FactoredNewton, KrylovNewton)]
        return next(remedy for remedy in made if remedy.applies(problem))

    def remedies(self, problem: Problem, prober: Newton, generator: torch.Generator) -> list[Remedy]:
        """Those that apply, the likeliest to pay first."""
        residual = ResidualGaussNewton(problem, generator, None if self.automatic else self.coarse_dim)
        if not self.automatic:
            return [residual if self.needs_squares else prober]
        made: list[Remedy] = [residual, Secant(problem), prober] if problem.exact else [prober, residual]
        return [remedy for remedy in made if remedy.applies(problem)]
