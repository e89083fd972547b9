"""Subspaces by name."""

from collections.abc import Callable

from hybrid_opt.curvature.coarse import Subspace
from hybrid_opt.curvature.coordinates import Full, Uniform
from hybrid_opt.curvature.factored import Factored
from hybrid_opt.curvature.krylov import Krylov
from hybrid_opt.curvature.residual.subspace import Residual
from hybrid_opt.curvature.sizes import check_sizes
from hybrid_opt.curvature.sketches import Custom, Gaussian, Hashing, UserSubspace

_SIZED: dict[str, Callable[[int | float | None], Subspace]] = {
    "uniform": Uniform,
    "gaussian": Gaussian,
    "hashing": Hashing,
    "krylov": Krylov,
    "factored": Factored,
    "residual": Residual,
}
NAMES = (*_SIZED, "full")


def make_subspace(subspace: str | UserSubspace, coarse_dim: int | float | None, rank: int | None) -> Subspace:
    check_sizes(coarse_dim, rank)
    if isinstance(subspace, UserSubspace):
        return Custom(subspace)
    if subspace not in NAMES:
        raise ValueError(
            f"subspace must be one of {', '.join(map(repr, NAMES))}, or an object with a method "
            f"prolongation(gradient, generator), not {subspace!r}"
        )
    made = Full(rank) if subspace == "full" else _SIZED[subspace](coarse_dim)
    if isinstance(coarse_dim, int) and subspace != "full":
        # No model is known yet, but the coarse Hessian alone may be too large.
        made.check_memory(coarse_dim)
    return made
