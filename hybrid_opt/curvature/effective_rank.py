"""N and p from the effective rank of the Hessian, as a remark in the paper advises."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from hybrid_opt.curvature.coarse import hessian_operator
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.spectrum import decompose

_TRACE_PROBES = 64
_DEFLATED = 10


def suggest_sizes(closure: Closure, params: Iterable[Tensor], seed: int = 0) -> dict[str, int]:
    """`coarse_dim` and `rank` for uniform coordinates: `SigmaSVD(params, **suggest_sizes(closure, params))`.

    With R = tr(H) / λmax at the current weights, N = R·ln(n) is larger than R and p = ⌈R⌉ − 1 is just below it.
    The advice is about the Hessian near a minimum; negative eigenvalues lower R.
    """
    objective = Objective([p for p in params if p.requires_grad], closure)
    if not objective.params:
        raise ValueError("no parameter requires a gradient; if params is a generator, it may be used up already")
    with twice_differentiable(objective.params[0].device):
        estimate = max(1.0, effective_rank(objective, torch.Generator().manual_seed(seed)))
    coarse_dim = min(objective.size, max(2, math.ceil(estimate * max(2.0, math.log(objective.size)))))
    return {"coarse_dim": coarse_dim, "rank": max(1, min(math.ceil(estimate), coarse_dim) - 1)}


def effective_rank(objective: Objective, generator: torch.Generator) -> float:
    """tr(H) / max|λ|. The leading eigenvalues are summed, and Hutchinson's estimator covers the rest."""
    multiply = hessian_operator(objective, objective.derivatives())
    leading = decompose(multiply, objective.size, _DEFLATED, generator)
    trace = float(leading.values.sum())
    for _ in range(_TRACE_PROBES):
        signs = torch.randint(2, (objective.size, 1), generator=generator, device="cpu").double() * 2 - 1
        signs -= leading.vectors @ (leading.vectors.T @ signs)
        trace += float(signs.T @ multiply(signs)) / _TRACE_PROBES
    largest = float(leading.values[0].abs())
    return trace / largest if largest else 0.0
