"""Tasks that start with a long plateau and leave it abruptly. Every batch is new, and the score is the test loss."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.models import Recurrent
from hybrid_opt.tasks.networks import IGNORED, perceptron
from hybrid_opt.tasks.transformer import Decoder, window_sums

Batch = Sequence[Tensor]


def token_loss(network: nn.Module, batch: Batch) -> Tensor:
    return functional.cross_entropy(network(batch[0]).transpose(1, 2), batch[1], ignore_index=IGNORED)


class Puzzle(ABC):
    """It counts as solved below `solved`, a tenth or less of the plateau's loss."""

    batch_size, solved = 64, 0.1

    @abstractmethod
    def model(self) -> nn.Module: ...

    @abstractmethod
    def draw(self, size: int, generator: torch.Generator | None) -> Batch: ...

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return token_loss(network, batch)

    def data(self) -> tuple[Iterable[Batch], Batch]:
        return (self.draw(self.batch_size, None) for _ in count()), self.draw(1000, torch.Generator().manual_seed(0))


class WindowSum(Puzzle):
    def model(self) -> nn.Module:
        return Decoder(vocabulary=18, length=16, width=48, layers=1)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        return window_sums(size, generator)


class Induction(Puzzle):
    """Six pairs of a key and a value, then the same pairs in another order. The repeated values are predicted."""

    def model(self) -> nn.Module:
        return Decoder(vocabulary=32, length=23, width=48, layers=2, feedforward=False)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        keys = torch.rand(size, 16, generator=generator).argsort(1)[:, :6]
        pairs = torch.stack([keys, torch.randint(16, 32, (size, 6), generator=generator)], 2)
        order = torch.rand(size, 6, 1, generator=generator).argsort(1)
        text = torch.cat([pairs, pairs.take_along_dim(order, 1)], 1).flatten(1)
        targets = torch.full_like(text[:, 1:], IGNORED)
        targets[:, 12::2] = text[:, 13::2]
        return text[:, :-1], targets


class Adding(Puzzle):
    """The sum of the two marked numbers among 50 (Hochreiter and Schmidhuber, 1997)."""

    solved = 0.01

    def model(self) -> nn.Module:
        return Recurrent(inputs=2, width=32, outputs=1)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        numbers = torch.rand(size, 50, generator=generator)
        places = torch.randint(25, (size, 2), generator=generator) + torch.tensor([0, 25])
        marks = torch.zeros_like(numbers).scatter_(1, places, 1.0)
        return torch.stack([numbers, marks], 2), numbers.gather(1, places).sum(1, keepdim=True)

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return functional.mse_loss(network(batch[0]), batch[1])


class Parity(Puzzle):
    """The parity of the first four of 40 bits."""

    batch_size, solved = 128, 0.05

    def model(self) -> nn.Module:
        return perceptron([40, 128, 1], "relu")

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        bits = torch.randint(2, (size, 40), generator=generator).float()
        return 1 - 2 * bits, bits[:, :4].sum(1, keepdim=True) % 2

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(network(batch[0]), batch[1])


class TemporalOrder(Puzzle):
    """Which of two symbols stands at each of two places, among 60 others (Hochreiter and Schmidhuber, 1997)."""

    def model(self) -> nn.Module:
        return Recurrent(inputs=6, width=32, outputs=4, kind=nn.GRU)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        text, marks = (
            torch.randint(2, 6, (size, 62), generator=generator),
            torch.randint(2, (size, 2), generator=generator),
        )
        places = torch.randint(6, (size, 2), generator=generator) + torch.tensor([6, 30])
        return functional.one_hot(text.scatter_(1, places, marks), 6).float(), 2 * marks[:, 0] + marks[:, 1]

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return functional.cross_entropy(network(batch[0]), batch[1])


class Pointer(Puzzle):
    """Eight digits and then a place. The answer is the digit there plus the next one, modulo 8."""

    def model(self) -> nn.Module:
        return Decoder(vocabulary=16, length=9, width=48, layers=2, heads=2)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        digits, place = (torch.randint(8, (size, count), generator=generator) for count in (8, 1))
        answer = (digits + digits.roll(-1, 1)).gather(1, place) % 8
        return torch.cat([digits, 8 + place], 1), functional.pad(answer, (8, 0), value=IGNORED)


class DelayedXor(Puzzle):
    """Whether the two marked signs among 30 agree."""

    solved = 0.05

    def model(self) -> nn.Module:
        return Recurrent(inputs=2, width=32, outputs=1)

    def draw(self, size: int, generator: torch.Generator | None) -> Batch:
        signs = 2.0 * torch.randint(2, (size, 30), generator=generator) - 1
        places = torch.randint(15, (size, 2), generator=generator) + torch.tensor([0, 15])
        marks = torch.zeros_like(signs).scatter_(1, places, 1.0)
        return torch.stack([signs, marks], 2), (signs.gather(1, places).prod(1, keepdim=True) > 0).float()

    def loss(self, network: nn.Module, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(network(batch[0]), batch[1])
