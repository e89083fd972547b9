"""The benchmark's networks that are not recipes."""

import torch
from torch import Tensor, nn


def sigmoid_convnet() -> nn.Module:
    """Seven sigmoid layers with no normalization, on which Adam starts with a long plateau."""
    channels = [(1, 8, 2), (8, 16, 2), (16, 16, 1), (16, 32, 2), (32, 32, 1)]
    blocks = [part for i, o, stride in channels for part in (nn.Conv2d(i, o, 3, stride, 1), nn.Sigmoid())]
    head = [nn.Flatten(), nn.Linear(512, 64), nn.Sigmoid(), nn.Linear(64, 64), nn.Sigmoid(), nn.Linear(64, 10)]
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *blocks, *head)


def batchnorm_convnet() -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(1568, 10))


class PatchTransformer(nn.Module):
    """Two encoder layers over an image's sixteen 7 × 7 patches."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed = nn.Conv2d(1, width, 7, 7)
        self.position = nn.Parameter(0.02 * torch.randn(16, width))
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, batch_first=True, norm_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, rows: Tensor) -> Tensor:
        tokens = self.embed(rows.view(-1, 1, 28, 28)).flatten(2).transpose(1, 2) + self.position
        return self.head(self.encoder(tokens).mean(1))


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.mix, self.out = heads, nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        parts = self.mix(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        return self.out(nn.functional.scaled_dot_product_attention(*parts, is_causal=True).transpose(1, 2).flatten(2))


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


class Recurrent(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(inputs, width, batch_first=True), nn.Linear(width, outputs)

    def forward(self, sequences: Tensor) -> Tensor:
        _, (state, _) = self.lstm(sequences)
        return self.head(state[0])
