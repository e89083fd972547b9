"""Equations on which physics-informed networks stall. The first three are Rathore et al.'s (arXiv 2402.01868).

The score is the relative L2 error against the exact solution, on a grid of other points.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from hybrid_opt.tasks.networks import perceptron

Batch = Sequence[Tensor]


def derivative(values: Tensor, coordinate: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), coordinate, create_graph=True)[0]


@dataclass(frozen=True)
class Equation(ABC):
    """u(x, t) for t in [0, 1]. The counts: points inside, at t = 0, and on each side. `fresh` redraws the first."""

    width: int = 24
    inner: int = 1000
    initial: int = 64
    boundary: int = 64
    fresh: bool = False
    length = 2 * math.pi

    @abstractmethod
    def solution(self, x: Tensor, t: Tensor) -> Tensor: ...

    @abstractmethod
    def residual(self, u: Tensor, points: Tensor) -> Tensor: ...

    def conditions(self, network: nn.Module, start: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The solution at t = 0, and periodic sides."""
        at_start = functional.mse_loss(network(start)[:, 0], self.solution(*start.T))
        return at_start + functional.mse_loss(network(left), network(right))

    def model(self) -> nn.Module:
        network = perceptron([2, *[self.width] * 3, 1], "tanh").double()
        for param in network.parameters():
            nn.init.xavier_normal_(param) if param.ndim == 2 else nn.init.zeros_(param)
        return network

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        points = batch[0].detach().requires_grad_()
        return self.residual(network(points)[:, 0], points).square().mean() + self.conditions(network, *batch[1:])

    def score(self, network: nn.Module, test: Batch) -> Tensor:
        return (network(test[0])[:, 0] - test[1]).norm() / test[1].norm()

    def data(self) -> tuple[Iterable[Batch], Batch]:
        edges = [self._grid(self.initial, 1), *self._grid(2, self.boundary).chunk(2)]
        grid, box = self._grid(101, 75), torch.tensor([self.length, 1.0], dtype=torch.float64)

        def redrawn() -> Iterator[Batch]:
            return ([torch.rand(self.inner, 2, dtype=torch.float64) * box, *edges] for _ in count())

        fixed = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(self.inner, dtype=torch.float64) * box
        batches = redrawn() if self.fresh else DataLoader([[fixed, *edges]] * 1000, batch_size=None)
        return batches, (grid, self.solution(*grid.T))

    def _grid(self, places: int, times: int) -> Tensor:
        axes = (torch.linspace(0, end, size, dtype=torch.float64) for end, size in ((self.length, places), (1, times)))
        return torch.cartesian_prod(*axes)


class Convection(Equation):
    """u_t + 40·u_x = 0."""

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return (x - 40 * t).sin()

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        slopes = derivative(u, points)
        return slopes[:, 1] + 40 * slopes[:, 0]


class Reaction(Equation):
    """u_t = 5·u·(1 − u), from a Gaussian bump."""

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        bump = (-8 * (x / math.pi - 1) ** 2).exp()
        return bump / (bump + (1 - bump) * (-5 * t).exp())

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        return derivative(u, points)[:, 1] - 5 * u * (1 - u)


class Wave(Equation):
    """u_tt = 4·u_xx, with fixed ends, from two modes at rest."""

    length = 1.0

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        slow, fast = ((k * math.pi * x).sin() * (2 * k * math.pi * t).cos() for k in (1, 5))
        return slow + fast / 2

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        along_x, along_t = derivative(u, points).unbind(1)
        return derivative(along_t, points)[:, 1] - 4 * derivative(along_x, points)[:, 0]

    def conditions(self, network: nn.Module, start: Tensor, left: Tensor, right: Tensor) -> Tensor:
        truth, start = self.solution(*start.T), start.detach().requires_grad_()
        u = network(start)[:, 0]
        errors = (u - truth, derivative(u, start)[:, 1], network(left), network(right))
        return torch.stack([error.square().mean() for error in errors]).sum()


class KleinGordon(Equation):
    """u_tt − u_xx + u³ = f, with f and the edges made to fit the solution (Wang, Teng and Perdikaris, 2021)."""

    length = 1.0

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return x * (5 * math.pi * t).cos() + (x * t) ** 3

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        (x, t), (along_x, along_t) = points.detach().T, derivative(u, points).unbind(1)
        bends = -25 * math.pi**2 * x * (5 * math.pi * t).cos() + 6 * x * t * (x**2 - t**2)
        own = derivative(along_t, points)[:, 1] - derivative(along_x, points)[:, 0] + u**3
        return own - bends - self.solution(x, t) ** 3

    def conditions(self, network: nn.Module, start: Tensor, left: Tensor, right: Tensor) -> Tensor:
        edges, start = torch.cat([start, left, right]), start.detach().requires_grad_()
        speed = derivative(network(start), start)[:, 1]
        return functional.mse_loss(network(edges)[:, 0], self.solution(*edges.T)) + speed.square().mean()
