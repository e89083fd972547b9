"""The callback without one of its remedies. There is no argument for that, so its parts are replaced."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

from hybrid_opt.callback.stand_in import StandIn
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import flatten
from hybrid_opt.remedies.factored import FactoredNewton
from hybrid_opt.remedies.krylov import KrylovNewton
from hybrid_opt.remedies.protocol import Proposal
from hybrid_opt.remedies.residual import ResidualGaussNewton
from hybrid_opt.remedies.restart import Restart
from hybrid_opt.remedies.secant import Secant


def _stay(remedy: Any, objective: Objective, probe: Any = None) -> Proposal:
    return Proposal.between(flatten(objective.params), None, exhausted=True)


def _nothing(*arguments: Any) -> None:
    return None


# Factored and Krylov subspaces are needed for probes, so those remedies stay and take empty steps.
_REPLACEMENTS = {
    "restart": (Restart, "applies", _nothing),
    "residual": (ResidualGaussNewton, "applies", _nothing),
    "secant": (Secant, "applies", _nothing),
    "rotated": (StandIn, "offer", _nothing),
    "factored": (FactoredNewton, "step", _stay),
    "krylov": (KrylovNewton, "step", _stay),
}


def switched_off(remedy: str) -> AbstractContextManager[Any]:
    return patch.object(*_REPLACEMENTS[remedy]) if remedy else nullcontext()
