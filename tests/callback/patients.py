"""Small models of four kinds, with a setting for each fault that can be planted in them."""

import copy
from dataclasses import dataclass, replace
from functools import cache

import lightning.pytorch as lightning
import torch
from torch import nn
from torch.nn import functional

from hybrid_opt.tasks.splits import Rows
from tests.training import Regressor, fit

ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "gelu": nn.GELU}


@dataclass(frozen=True)
class Case:
    """`prepare` changes the first weights, given the module.

    `inputs` multiplies the features, and `offset` is added to the targets.
    """

    kind: str = "mlp"
    activation: str = "relu"
    depth: int = 2
    lr: float = 3e-3
    optimizer: type = torch.optim.Adam
    batch_size: int = 64
    steps: int = 100
    noise: float = 0.0
    inputs: float = 1.0
    offset: float = 0.0
    detached: bool = False
    precision: str = "32-true"
    prepare: tuple = ()

    but = replace


class Network(nn.Module):
    """From 16 features to one number. All but the perceptron read them as four tokens."""

    def __init__(self, case):
        super().__init__()
        self.case, width, activation = case, 16, ACTIVATIONS[case.activation]
        if case.kind == "mlp":
            layers = [nn.Linear(16, width) for _ in range(case.depth)]
        elif case.kind == "cnn":
            layers = [nn.Conv1d(width if i else 4, width, 3, padding=1) for i in range(case.depth)]
        elif case.kind == "transformer":
            encoder = nn.TransformerEncoderLayer(width, 2, 32, 0.0, case.activation, batch_first=True)
            layers, activation = [nn.Linear(4, width), encoder], nn.Identity
        else:
            layers = [nn.LSTM(4, width, batch_first=True)]
        self.body = nn.Sequential(*(part for layer in layers for part in (layer, activation())))
        self.head = nn.Linear(width * (1 if case.kind == "mlp" else 4), 1)

    def forward(self, x):
        x = x if self.case.kind == "mlp" else x.view(-1, 4, 4)
        hidden = self.body[0](x)[0] if self.case.kind == "lstm" else self.body(x)
        return self.head((hidden.detach() if self.case.detached else hidden).flatten(1))


class Patient(Regressor):
    def loss(self, batch):
        wide = torch.promote_types(batch[1].dtype, torch.float32)
        return functional.mse_loss(self.network(batch[0]).to(wide), batch[1].to(wide))


@cache
def table():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(4096, 16, generator=generator), torch.randn(4096, 1, generator=generator)
    y = (x @ torch.randn(16, 3, generator=generator) / 4).tanh().sum(1, keepdim=True)
    return x, y / y.std(), noise


class Score(lightning.Callback):
    def __init__(self, x, y):
        self.batch, self.losses = (x.double(), y), []

    def on_train_batch_end(self, trainer, module, *args):
        if trainer.max_steps - trainer.global_step in range(0, 35, 5):
            outputs = copy.deepcopy(module.network).double()(self.batch[0]).detach()
            self.losses.append(functional.mse_loss(outputs, self.batch[1]))


def train(case, *callbacks, seed=0):
    """The loss towards the end, without the noise of the labels."""
    torch.manual_seed(seed)
    x, y, noise = table()
    x, y = x * case.inputs, y.double() + case.offset
    module = Patient(Network(case), lambda module: case.optimizer(module.parameters(), case.lr))
    module.network.head.bias.data += case.offset
    for change in case.prepare:
        with torch.no_grad():
            change(module)
    data = Rows(x, (y + case.noise * noise).to(torch.float64 if "64" in case.precision else torch.float32)).loader(
        case.batch_size, shuffle=True
    )
    fit(module, data, *callbacks, score := Score(x[:256], y[:256]), max_steps=case.steps, precision=case.precision)
    return torch.stack(score.losses).mean().nan_to_num(torch.inf)
