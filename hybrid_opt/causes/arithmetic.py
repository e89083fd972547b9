"""What 16-bit weights make of the optimizer's step, found by taking it on copies in their type and in float32."""

from itertools import accumulate

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.causes.cause import EPS, PRECISION, Cause
from hybrid_opt.causes.dry_run import can_dry_run, dry_step
from hybrid_opt.curvature.vectors import flatten, unflatten
from hybrid_opt.runtime.optimizers import Optimizers, has_stock_step

# In entries, of the weights that are copied.
_SAMPLE = 2**22
# Squares underflow in float16 under any eps. At the one that is advised, that lengthens a step by up to 55 times.
_SAFE_EPS, _BOUNDED = 1e-4, 100.0
_BLOWN_UP = 10.0
# RAdam divides by nothing in its first five steps, and a fused kernel rounds only what it stores for the next.
_STEPS = 8
# Of the step's square.
_LOST_SHARE = 0.5


def eps_underflow(optimizer: Optimizer) -> Cause | None:
    """From the gradients that it is about to use."""
    given = (group.get("eps") for group in optimizer.param_groups)
    least = min((eps for eps in given if isinstance(eps, float | int)), default=1)
    if least >= _SAFE_EPS or not (params := _sample(optimizer, torch.float16)):
        return None
    optimizers, gradient = Optimizers([optimizer]), _gradient(params)

    def blow_up(**settings: float) -> float:
        wide, own = (
            dry_step(optimizers, params, gradient, False, widens, _STEPS, **settings) for widens in (True, False)
        )
        return float(own.abs().max().nan_to_num(torch.inf, torch.inf) / wide.abs().max())

    if not (factor := blow_up()) > _BLOWN_UP:
        return None
    result = "are NaN or infinite" if factor == torch.inf else f"are up to {factor:,.0f} times as long as in float32"
    seen = (
        f"In float16, the squares of small gradients round to zero, and eps={least:g} becomes "
        f"{float(torch.tensor(least).half()):.2g}. On a copy of the optimizer, the next steps {result}."
    )
    helps = blow_up(eps=_SAFE_EPS) <= min(_BOUNDED, factor / 2)
    tested = f" Or pass `eps={_SAFE_EPS:g}`, with which those steps are bounded." * helps
    return Cause(EPS, optimizers.name, seen, _keep_float32(torch.float16) + tested)


def lost_step(optimizer: Optimizer, home: str) -> Cause | None:
    """Likewise. `home` names what is trained."""
    if not (params := _sample(optimizer, torch.float16, torch.bfloat16)):
        return None
    origin, step = flatten(params), dry_step(Optimizers([optimizer]), params, _gradient(params))
    unmoved = flatten(unflatten(origin + step, params)) == origin
    if not (lost := float((step * unmoved).square().sum() / step.square().sum())) > _LOST_SHARE:
        return None
    stored = str(params[0].dtype).removeprefix("torch.")
    seen = f"{lost:.0%} of the optimizer's step is rounded away when it is added to {stored} weights."
    return Cause(PRECISION, home, seen, _keep_float32(params[0].dtype))


def _keep_float32(dtype: torch.dtype) -> str:
    mixed = "16-mixed" if dtype == torch.float16 else "bf16-mixed"
    return f'Keep float32 weights, and compute under autocast: `Trainer(precision="{mixed}")`.'


def _sample(optimizer: Optimizer, *dtypes: torch.dtype) -> list[Tensor]:
    """Whole tensors of these types, the same ones in every run. None if they are the lesser part of the weights."""
    params = [param for group in optimizer.param_groups for param in group["params"] if param.grad is not None]
    narrow = [p for p in params if p.dtype in dtypes and p.grad is not None and not p.grad.is_sparse]
    # A step of the user's own may keep float32 copies of the weights.
    is_stock = has_stock_step(optimizer) and can_dry_run(Optimizers([optimizer]))
    if not is_stock or 2 * sum(map(Tensor.numel, narrow)) <= sum(map(Tensor.numel, params)):
        return []
    # Gains of 1 are too coarse for any usual step, so they must not stand in for the matrices.
    narrow.sort(key=lambda param: (param.ndim < 2, param.numel()))
    before = accumulate(map(Tensor.numel, narrow), initial=0)
    return [param for param, count in zip(narrow, before, strict=False) if count < _SAMPLE]


def _gradient(params: list[Tensor]) -> Tensor:
    return flatten([param.grad for param in params if param.grad is not None])
