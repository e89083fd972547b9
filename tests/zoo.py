"""Small models of 6 features and 2 outputs, each with something that could break a second-order step."""

import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint


def mlp(*middle):
    return nn.Sequential(nn.Linear(6, 5), *middle, nn.Tanh(), nn.Linear(5, 4), nn.Sigmoid(), nn.Linear(4, 2))


class Net(nn.Module):
    def __init__(self, forward, **parts):
        super().__init__()
        self.parts, self.function = nn.ModuleDict(parts), forward

    def forward(self, x):
        return self.function(self.parts, x)


def attention():
    block = nn.TransformerEncoderLayer(2, 1, 3, dropout=0.0, activation="gelu", batch_first=True, norm_first=True)
    return Net(lambda m, x: m.head(m.block(x.view(-1, 3, 2)).mean(1)), block=block, head=nn.Linear(2, 2))


def convolutions():
    return nn.Sequential(
        nn.Unflatten(1, (1, 2, 3)),
        nn.Conv2d(1, 2, (3, 1), padding="same", dilation=2),
        nn.Tanh(),
        nn.Conv2d(2, 2, 2, stride=2, padding=1, bias=False),
        nn.Sigmoid(),
        nn.Conv2d(2, 2, 1, groups=2),
        nn.Flatten(),
        nn.Linear(8, 2),
    )


def tied():
    model = nn.Sequential(nn.Linear(6, 3), nn.Tanh(), nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3), nn.Linear(3, 2))
    model[4].weight = model[2].weight
    return model


def differentiating(m, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(m.net(x).sum(), x, create_graph=True)[0][:, :2]


def embedded(sparse):
    return Net(
        lambda m, x: m.head(m.table((x > 0).long() + 2 * torch.arange(6)).sum(1).tanh()),
        table=nn.Embedding(12, 3, sparse=sparse),
        head=nn.Linear(3, 2),
    )


MODELS = {
    "mlp": mlp,
    "in-place": lambda: mlp(nn.ELU(inplace=True)),
    "batchnorm": lambda: mlp(nn.BatchNorm1d(5)),
    "layernorm": lambda: mlp(nn.LayerNorm(5)),
    "convolutions": convolutions,
    "sequence": lambda: Net(
        lambda m, x: m.head(m.each(x.view(-1, 3, 2)).tanh().cumsum(1).flatten(1)),
        each=nn.Linear(2, 2),
        head=nn.Linear(6, 2),
    ),
    "attention": attention,
    "lstm": lambda: Net(
        lambda m, x: m.head(m.lstm(x.view(-1, 3, 2))[0][:, -1]),
        lstm=nn.LSTM(2, 3, batch_first=True),
        head=nn.Linear(3, 2),
    ),
    "residual": lambda: Net(
        lambda m, x: m.head((h := m.first(x).tanh()) + m.left(h).tanh() * m.right(h)),
        head=nn.Linear(3, 2),
        first=nn.Linear(6, 3),
        left=nn.Linear(3, 3),
        right=nn.Linear(3, 3, bias=False),
    ),
    "tied": tied,
    "transposed weight": lambda: Net(
        lambda m, x: functional.linear(m.first(x).tanh(), m.first.weight.T)[:, :2], first=nn.Linear(6, 3)
    ),
    "weight penalty": lambda: Net(lambda m, x: m.net(x) + m.net[0].weight.square().mean(), net=mlp()),
    "unused": lambda: Net(lambda m, x: m.net(x), net=mlp(), idle=nn.Linear(2, 2)),
    "embedding": lambda: embedded(sparse=False),
    "checkpointing": lambda: Net(lambda m, x: checkpoint(m.net, x, use_reentrant=False), net=mlp()),
    "differentiates inside": lambda: Net(differentiating, net=mlp()),
}


def regression(rows=16, dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(rows, 6, generator=generator, dtype=dtype)
    return x, torch.stack([x[:, 0] - x[:, 1] + 1, torch.tanh(x[:, 2] + x[:, 3])], dim=1)


def problem(name="mlp"):
    """A float64 model and its closure."""
    model, (x, y) = MODELS[name]().double(), regression(dtype=torch.float64)
    return model, lambda: functional.mse_loss(model(x), y)


class Diffusion(nn.Module):
    """An inverse problem: find u and k with k·u'' = −sin(x), from a few values of the solution sin(x) / 2."""

    def __init__(self, points=24, joined=False):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 1))
        self.coefficient, self.joined = nn.Parameter(torch.tensor(1.0)), joined
        self.register_buffer("points", torch.linspace(0, 3, points)[:, None])

    def residuals(self, points=None):
        x, known = (self.points if points is None else points).clone().requires_grad_(), self.points[::4]
        if self.joined:
            u, measured = self.net(torch.cat([x, known])).split([len(x), len(known)])
        else:
            u, measured = self.net(x), self.net(known)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return self.coefficient * bend + x.sin(), measured - known.sin() / 2

    def loss(self, points=None):
        return sum(residual.square().sum() for residual in self.residuals(points))


class LargestGradients:
    """A user's own subspace: the coordinates with the steepest slope."""

    def __init__(self, sparse=False):
        self.sparse = sparse

    def prolongation(self, gradient, generator):
        matrix = torch.eye(len(gradient))[:, gradient.abs().topk(8).indices]
        return matrix.to_sparse() if self.sparse else matrix


SUBSPACES = ["uniform", "gaussian", "hashing", "full", "krylov", "factored", LargestGradients(), LargestGradients(True)]
