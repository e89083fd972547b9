"""The optimizers that the callback is compared with."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from hybrid_opt import RotatedAdam

RESCALED_LOSS = 1e10


class AdamThen(torch.optim.Adam):
    """With `rescaled`, the second optimizer starts from a loss of 1e10, far from its absolute thresholds."""

    def __init__(
        self,
        second: Callable[[list[Tensor]], Any],
        params: Iterable[Tensor],
        lr: float,
        rescaled: bool,
        adam_steps: int,
    ) -> None:
        self.params = list(params)
        super().__init__(self.params, lr, fused=True)
        self.second = second(self.params)
        self.rescaled, self.adam_steps, self.scale, self.taken = rescaled, adam_steps, 1.0, 0

    def step(self, closure: Callable[[], Tensor]) -> Tensor:
        self.taken += 1
        if self.taken <= self.adam_steps:
            loss = super().step(closure)
            self.scale = RESCALED_LOSS / float(loss) if self.rescaled else 1.0
            return loss

        def scaled() -> Tensor:
            loss = closure()
            for param in self.params:
                if param.grad is not None:
                    param.grad *= self.scale
            return loss * self.scale

        return self.second.step(scaled) / self.scale


def _lbfgs(params: list[Tensor]) -> torch.optim.Optimizer:
    return torch.optim.LBFGS(params, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")


def _broyden(params: list[Tensor]) -> torch.optim.Optimizer:
    # Importing scimba sets torch's default type and device, and its matrix takes that type.
    before = torch.get_default_dtype()
    try:
        from scimba_torch.optimizers.ssbroyden import SSBroyden

        torch.set_default_dtype(params[0].dtype)
        return SSBroyden(params, tolerance_grad=1e-300, method="ssbroyden")
    finally:
        torch.set_default_dtype(before)
        torch.set_default_device(None)


def _adam(params: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(params, lr, fused=True)


def _adam_from_glorot(params: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    """With the gain that suits sigmoids."""
    params = list(params)
    for param in params:
        torch.nn.init.xavier_uniform_(param, gain=4) if param.ndim > 1 else torch.nn.init.zeros_(param)
    return _adam(params, lr)


def _soap(params: Iterable[Tensor], lr: float, frequency: int, dimension: int) -> torch.optim.Optimizer:
    return SOAP(params, lr, weight_decay=0.0, precondition_frequency=frequency, max_precondition_dim=dimension)


OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": _adam,
    "hybrid": _adam,
    "fast": _adam,
    "adam_given": _adam,
    "adam_glorot": _adam_from_glorot,
    "soap": _soap,
    "rotated": RotatedAdam,
    "secant_alone": _adam,
    "residual_alone": _adam,
    "lbfgs_early": partial(AdamThen, _lbfgs, rescaled=True, adam_steps=300),
    "lbfgs_rescaled": partial(AdamThen, _lbfgs, rescaled=True, adam_steps=1000),
    "broyden": partial(AdamThen, _broyden, rescaled=False, adam_steps=300),
}
# They take the rate that the hybrid is given.
UNTUNED = ("fast", "adam_given", "secant_alone", "residual_alone")
LABELS = {
    "hybrid": "Default mode",
    "fast": "Fast mode",
    "adam": "Adam",
    "adamw": "AdamW",
    "muon": "Muon",
    "soap": "SOAP",
    "schedule_free": "Schedule-free AdamW",
    "lbfgs_rescaled": "Adam, rescaled L-BFGS",
    "lbfgs_early": "300 Adam steps, rescaled L-BFGS",
    "broyden": "300 Adam steps, scimba's self-scaled Broyden",
    "adam_given": "Adam at the callback's rate",
    "adam_glorot": "Adam from Glorot's start, gain 4",
    "rotated": "RotatedAdam",
    "secant_alone": "300 Adam steps, secant steps alone",
    "residual_alone": "300 Adam steps, Gauss-Newton alone",
}
