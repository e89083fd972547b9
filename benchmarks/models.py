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


class Recurrent(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, kind: type[nn.LSTM | nn.GRU] = nn.LSTM) -> None:
        super().__init__()
        self.cells, self.head = kind(inputs, width, batch_first=True), nn.Linear(width, outputs)

    def forward(self, sequences: Tensor) -> Tensor:
        _, state = self.cells(sequences)
        return self.head((state[0] if isinstance(state, tuple) else state)[0])
