"""Low-rank Newton steps for training that has stalled, and an optimizer for training that has not.

The public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hybrid_opt.curvature.coordinates import reduced_hessian
    from hybrid_opt.curvature.effective_rank import suggest_sizes
    from hybrid_opt.hosts.lightning.callback import HybridOptimization
    from hybrid_opt.hosts.loop.hybrid import Hybrid
    from hybrid_opt.hosts.transformers.attach import attach
    from hybrid_opt.optim.rotated_adam import RotatedAdam
    from hybrid_opt.solver.optimizer import SigmaSVD

__all__ = ["Hybrid", "HybridOptimization", "RotatedAdam", "SigmaSVD", "attach", "reduced_hessian", "suggest_sizes"]

_HOMES = {
    "Hybrid": "hybrid_opt.hosts.loop.hybrid",
    "HybridOptimization": "hybrid_opt.hosts.lightning.callback",
    "RotatedAdam": "hybrid_opt.optim.rotated_adam",
    "SigmaSVD": "hybrid_opt.solver.optimizer",
    "attach": "hybrid_opt.hosts.transformers.attach",
    "reduced_hessian": "hybrid_opt.curvature.coordinates",
    "suggest_sizes": "hybrid_opt.curvature.effective_rank",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hybrid_opt' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
