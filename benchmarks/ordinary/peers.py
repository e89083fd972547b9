"""The optimizers of a sweep. Each takes the recipe's weight decay."""

from collections.abc import Callable
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from benchmarks.ordinary.workloads import Workload
from hybrid_opt.curvature.vectors import as_real


class _OnViews(torch.optim.Optimizer):
    """Steps real views of the parameters, since Muon takes only matrices, and SOAP no complex numbers."""

    def __init__(self, views: dict[Tensor, Tensor], lr: float, *inner: torch.optim.Optimizer) -> None:
        super().__init__(list(views), {"lr": lr})
        self._views, self._inner = views, inner

    def step(self, closure: Callable[[], Tensor]) -> Tensor:
        loss = closure()
        for param, view in self._views.items():
            view.grad = as_real(param.grad).reshape(view.shape)
        for optimizer in self._inner:
            optimizer.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            optimizer.step()
        return loss


def _trained(network: nn.Module) -> list[Tensor]:
    return [param for param in network.parameters() if param.requires_grad]


def _adamw(params: list[Tensor], lr: float, workload: Workload) -> torch.optim.Optimizer:
    fused = not any(param.is_complex() for param in params)
    return torch.optim.AdamW(params, lr, (0.9, workload.beta2), weight_decay=workload.weight_decay, fused=fused)


def adamw(network: nn.Module, lr: float, workload: Workload) -> torch.optim.Optimizer:
    return _adamw(_trained(network), lr, workload)


def muon(network: nn.Module, lr: float, workload: Workload) -> torch.optim.Optimizer:
    """AdamW keeps the embeddings, the last matrix and the vectors."""
    views = {param: as_real(param.data) for param in _trained(network)}
    tables = {layer.weight for layer in network.modules() if isinstance(layer, nn.Embedding)}
    hidden = dict.fromkeys([param for param in views if param.ndim > 1 and param not in tables][:-1])
    views |= {param: views[param].flatten(1) for param in hidden}
    matrices = torch.optim.Muon([views[p] for p in hidden], lr, workload.weight_decay, adjust_lr_fn="match_rms_adamw")
    return _OnViews(views, lr, matrices, _adamw([views[p] for p in views if p not in hidden], lr, workload))


def soap(network: nn.Module, lr: float, workload: Workload) -> torch.optim.Optimizer:
    views = {param: torch.atleast_1d(as_real(param.data)) for param in _trained(network)}
    return _OnViews(views, lr, SOAP(list(views.values()), lr, weight_decay=workload.weight_decay))


PEERS: dict[str, Any] = {"adamw": adamw, "muon": muon, "soap": soap}
