"""The optimizers of a sweep: torch's AdamW and Muon, pytorch_optimizer's SOAP, and schedulefree's AdamW."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest import mock

import torch
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from torch import Tensor, nn

from hybrid_opt.curvature.vectors import as_real

WARM_UP = 20


class _OnViews(torch.optim.Optimizer):
    """Steps real views of the parameters, since Muon takes only matrices, and SOAP no complex numbers."""

    def __init__(self, views: dict[Tensor, Tensor], lr: float, *inner: torch.optim.Optimizer) -> None:
        super().__init__(list(views), {"lr": lr})
        self._views, self.inner = views, inner

    def step(self, closure: Callable[[], Tensor]) -> Tensor:
        loss = closure()
        for param, view in self._views.items():
            view.grad = as_real(param.grad).reshape(view.shape)
        for optimizer in self.inner:
            optimizer.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            optimizer.step()
        return loss


class _Muon(torch.optim.Muon):
    """torch orthogonalizes in bfloat16, which makes a step ten times as slow on a processor that lacks it."""

    def step(self, closure: None = None) -> None:
        native = torch.cpu._is_avx512_bf16_supported() or not self.param_groups[0]["params"][0].is_cpu
        with nullcontext() if native else mock.patch.object(Tensor, "bfloat16", lambda tensor: tensor.float().clone()):
            super().step()


def _trained(network: nn.Module) -> list[Tensor]:
    return [param for param in network.parameters() if param.requires_grad]


def _adamw(params: list[Tensor], lr: float, decay: float, beta2: float) -> torch.optim.Optimizer:
    fused = not any(param.is_complex() for param in params)
    return torch.optim.AdamW(params, lr, (0.9, beta2), weight_decay=decay, fused=fused)


def adamw(network: nn.Module, lr: float, decay: float = 0.0, beta2: float = 0.999) -> torch.optim.Optimizer:
    return _adamw(_trained(network), lr, decay, beta2)


def muon(network: nn.Module, lr: float, decay: float = 0.0, beta2: float = 0.999) -> torch.optim.Optimizer:
    """AdamW keeps the embeddings, the last matrix and the vectors."""
    views = {param: as_real(param.data) for param in _trained(network)}
    tables = {layer.weight for layer in network.modules() if isinstance(layer, nn.Embedding)}
    hidden = dict.fromkeys([param for param in views if param.ndim > 1 and param not in tables][:-1])
    views |= {param: views[param].flatten(1) for param in hidden}
    matrices = _Muon([views[p] for p in hidden], lr, decay, adjust_lr_fn="match_rms_adamw")
    return _OnViews(views, lr, matrices, _adamw([views[p] for p in views if p not in hidden], lr, decay, beta2))


def soap(network: nn.Module, lr: float, decay: float = 0.0, beta2: float = 0.999) -> torch.optim.Optimizer:
    views = {param: torch.atleast_1d(as_real(param.data)) for param in _trained(network)}
    return _OnViews(views, lr, SOAP(list(views.values()), lr, weight_decay=decay))


def schedule_free(network: nn.Module, lr: float, decay: float = 0.0, beta2: float = 0.999) -> torch.optim.Optimizer:
    views = {param: as_real(param.data) for param in _trained(network)}
    inner = AdamWScheduleFree(list(views.values()), lr, (0.9, beta2), weight_decay=decay, warmup_steps=WARM_UP)
    inner.train()
    return _OnViews(views, lr, inner)


@contextmanager
def evaluating(optimizer: torch.optim.Optimizer) -> Iterator[bool]:
    """Schedule-free AdamW is scored at other weights than it trains at. Gives whether the weights have changed."""
    averaging = [inner for inner in getattr(optimizer, "inner", ()) if isinstance(inner, AdamWScheduleFree)]
    for inner in averaging:
        inner.eval()
    yield bool(averaging)
    for inner in averaging:
        inner.train()


PEERS: dict[str, Any] = {"adamw": adamw, "muon": muon, "soap": soap, "schedule_free": schedule_free}


def linear_schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    """It warms up, and decays linearly to zero."""
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / WARM_UP, 1) * (1 - step / steps))
