"""The optimizers that the callback is compared with."""

from collections.abc import Callable, Iterable

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

RESCALED_LOSS = 1e10


class AdamThenLBFGS(torch.optim.Adam):
    """With `rescaled`, L-BFGS starts from a loss of 1e10, far from its absolute thresholds."""

    def __init__(self, params: Iterable[Tensor], lr: float, rescaled: bool, adam_steps: int = 1000) -> None:
        self.params = list(params)
        super().__init__(self.params, lr, fused=True)
        self.lbfgs = torch.optim.LBFGS(self.params, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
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

        return self.lbfgs.step(scaled) / self.scale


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
    "adam_given": _adam,
    "adam_glorot": _adam_from_glorot,
    "soap": _soap,
    "lbfgs_early": lambda params, lr: AdamThenLBFGS(params, lr, rescaled=True, adam_steps=300),
    "lbfgs": lambda params, lr: AdamThenLBFGS(params, lr, rescaled=False),
    "lbfgs_rescaled": lambda params, lr: AdamThenLBFGS(params, lr, rescaled=True),
}
# They take the rate that the hybrid is given.
UNTUNED = ("adam_given",)
LABELS = {
    "hybrid": "Hybrid",
    "adam": "Adam",
    "soap": "SOAP",
    "lbfgs": "Adam, L-BFGS",
    "lbfgs_rescaled": "Adam, rescaled L-BFGS",
    "lbfgs_early": "300 Adam steps, rescaled L-BFGS",
    "adam_given": "Adam at the hybrid's rate",
    "adam_glorot": "Adam from Glorot's start, gain 4",
}
