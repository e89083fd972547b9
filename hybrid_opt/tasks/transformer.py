"""A small transformer on sums of neighbouring numbers (Gopalani and Hu, 2025): a long plateau that ends abruptly."""

from collections.abc import Sequence

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from hybrid_opt.tasks.networks import IGNORED, ClassifyingModule
from hybrid_opt.tasks.splits import Rows

_NUMBERS, _MODULUS = 8, 17


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.mix, self.out = heads, nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        queries, keys, values = self.mix(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        return self.out(mixed.transpose(1, 2).flatten(2))


class Decoder(nn.Module):
    """A causal transformer with GPT-2's first weights."""

    def __init__(
        self, vocabulary: int, length: int, width: int, layers: int, heads: int = 1, feedforward: bool = True
    ) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(vocabulary, width), nn.Embedding(length, width)
        self.branches = nn.ModuleList()
        for _ in range(layers):
            self.branches.append(nn.Sequential(nn.LayerNorm(width), Attention(width, heads)))
            if feedforward:
                wide = (nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
                self.branches.append(nn.Sequential(nn.LayerNorm(width), *wide))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))
        for matrix in (param for param in self.parameters() if param.ndim == 2):
            nn.init.normal_(matrix, std=0.02)

    def forward(self, text: Tensor) -> Tensor:
        stream = self.tokens(text) + self.places.weight
        for branch in self.branches:
            stream = stream + branch(stream)
        return self.head(stream)


def window_sums(size: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Texts and targets. After eight numbers and a separator comes each one plus the one before, modulo 17."""
    numbers = torch.randint(1, _MODULUS, (size, _NUMBERS), generator=generator)
    sums = numbers.clone()
    sums[:, 1:] = (numbers[:, 1:] + numbers[:, :-1]) % _MODULUS
    text = torch.cat([numbers, numbers.new_full((size, 1), _MODULUS), sums], 1)
    return text[:, :-1], torch.cat([torch.full_like(sums, IGNORED), sums], 1)


class Transformer(ClassifyingModule):
    """Predicts the sums. Guessing scores a loss of about 2.5.

    Args:
        width: The size of a token's vector.
        layers: The number of blocks of attention and a feed-forward network.
        lr: Adam's learning rate.
    """

    def __init__(self, width: int = 48, layers: int = 1, lr: float = 0.001) -> None:
        super().__init__(lr)
        self.save_hyperparameters()
        if min(width, layers) < 1:
            raise ValueError(f"width and layers must be at least 1, not {width} and {layers}")
        self.network = Decoder(_MODULUS + 1, 2 * _NUMBERS, width, layers)
        self.count_classes(_MODULUS + 1)

    def forward(self, text: Tensor) -> Tensor:
        """Logits, with the classes before the positions."""
        return self.network(text).transpose(1, 2)


class WindowSums(LightningDataModule):
    """Every training batch is new.

    Args:
        batch_size: Texts in a batch.
        steps_per_epoch: Batches between two validations.
    """

    description = "sums of neighbouring numbers, drawn afresh for each batch"

    def __init__(self, batch_size: int = 64, steps_per_epoch: int = 200) -> None:
        super().__init__()
        if min(batch_size, steps_per_epoch) < 1:
            raise ValueError(f"batch_size and steps_per_epoch must be at least 1, not {batch_size}, {steps_per_epoch}")
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.batch_size * self.steps_per_epoch), self.batch_size, collate_fn=_draw)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return Rows(*window_sums(256, torch.Generator().manual_seed(1))).loader(256)

    def test_dataloader(self) -> DataLoader:
        return Rows(*window_sums(1000, torch.Generator().manual_seed(2))).loader(1000)


def _draw(rows: Sequence[int]) -> tuple[Tensor, Tensor]:
    return window_sums(len(rows), None)
