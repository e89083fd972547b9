import io

import torch
from torch import nn
from torch.nn import functional


class Everything(nn.Module):
    """A parameter of each kind, on a task that needs them."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.table, self.head = nn.Embedding(12, 8), nn.Linear(8, 12)
        self.head.weight = self.table.weight
        self.convolution, self.norm = nn.Conv2d(8, 8, (3, 1), padding=(1, 0)), nn.LayerNorm(8)
        self.layers = nn.Sequential(nn.Linear(8, 60), nn.Tanh(), nn.Linear(60, 8), nn.Linear(8, 8), nn.Linear(8, 8))
        self.scale, self.unused = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.randn(8, 8))
        self.row, self.empty = nn.Parameter(torch.zeros(1, 1, 8)), nn.Parameter(torch.zeros(0, 3))
        self.frozen = nn.Parameter(torch.randn(8), requires_grad=False)
        self.to(dtype, memory_format=torch.channels_last)
        self.phases = nn.Parameter(torch.randn(8, 8, dtype=torch.promote_types(dtype, torch.complex64)) / 8)

    def loss(self, step):
        tokens = torch.randint(12, (16, 3), generator=torch.Generator().manual_seed(step))
        x = self.table(tokens) + self.row + self.frozen + self.empty.sum()
        x = x + self.convolution(x.mT[..., None])[..., 0].mT
        x = self.norm(x + self.layers(x) + (x.to(self.phases.dtype) @ self.phases).abs().to(x.dtype))
        return functional.cross_entropy(self.scale * self.head(x).flatten(0, 1), (tokens.flatten() + 1) % 12)


def train(model, optimizer, steps):
    losses = []
    for step in steps:
        optimizer.zero_grad()
        (loss := model.loss(step)).backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_same(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), atol=0, rtol=0)
