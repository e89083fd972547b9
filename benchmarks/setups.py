"""Small training set-ups of many kinds, each drawn from its number."""

import random
from dataclasses import dataclass
from functools import cache

import lightning.pytorch as lightning
import torch
from sklearn import datasets
from torch import Tensor, nn, optim
from torch.nn import functional

from hybrid_opt.tasks.splits import Rows

_REAL = ("diabetes", "wine", "breast_cancer", "digits")
_SYNTHETIC = ("friedman", "wave", "linear", "moons", "parity")
_ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "gelu": nn.GELU, "sigmoid": nn.Sigmoid}
_MODELS = ("mlp", "mlp", "mlp", "deep", "deep", "batchnorm", "dropout", "linear", "gru", "attention", "convolution")
# With each one's usual rate.
_OPTIMIZERS = {"adam": 3e-3, "adamw": 3e-3, "sgd": 3e-2, "rmsprop": 1e-3}
# From this number on, every other set-up has a moving part.
_FIRST_MOVING = 1000
_MOVING = (
    "pruning",
    "global pruning",
    "quantization",
    "own average",
    "teacher",
    "target",
    "late term",
    "curriculum",
    "averaging",
    "below zero",
)


@dataclass(frozen=True)
class Setup:
    """`noise` is the spread of a target's error, or twice the share of labels that are drawn again."""

    data: str
    rows: int
    noise: float
    model: str
    activation: str
    width: int
    # 0 is the whole training set.
    batch_size: int
    optimizer: str
    rate: float
    cosine: bool
    steps: int
    validations: int
    # What moves beside the weights.
    moving: str

    @classmethod
    def numbered(cls, number: int) -> "Setup":
        pick = random.Random(number).choice
        data, optimizer = pick(_REAL + _SYNTHETIC), pick(["adam", "adam", *_OPTIMIZERS])
        return cls(
            data=data,
            rows=pick([60, 250, 2000]),
            noise=0.0 if data in _REAL else pick([0.0, 0.1, 0.5]),
            model=pick(_MODELS),
            activation=pick(list(_ACTIVATIONS)),
            width=pick([8, 24, 64]),
            batch_size=pick([0, 0, 16, 64, 128]),
            optimizer=optimizer,
            rate=_OPTIMIZERS[optimizer] * pick([0.03, 0.3, 1, 1, 1, 3, 30]),
            cosine=pick([False, False, True]),
            steps=pick([300, 600, 1200]),
            validations=pick([0, 3, 10, 40]),
            moving=pick(_MOVING) if number >= _FIRST_MOVING and number % 2 else "nothing",
        )

    def splits(self) -> tuple[Rows, Rows]:
        x, y = _table(self.data, self.noise)
        count = min(self.rows, len(x) * 2 // 3)
        return Rows(x[:count], y[:count]), Rows(x[count:][:1000], y[count:][:1000])

    def network(self, inputs: int, outputs: int) -> nn.Module:
        width, activation = self.width, _ACTIVATIONS[self.activation]
        if self.model in ("gru", "attention", "convolution"):
            return _Reader(self.model, inputs, min(width, 16), outputs)
        between = {"batchnorm": lambda: nn.BatchNorm1d(width), "dropout": lambda: nn.Dropout(0.2)}.get(self.model)
        sizes, layers = [inputs, *[width] * {"linear": 0, "deep": 6}.get(self.model, 2)], []
        for size in sizes[:-1]:
            layers += [nn.Linear(size, width), (between or nn.Identity)(), activation()]
        return nn.Sequential(*layers, nn.Linear(sizes[-1], outputs))


class Learner(lightning.LightningModule):
    def __init__(self, setup: Setup) -> None:
        super().__init__()
        x, y = _table(setup.data, setup.noise)
        self.chosen, self.criterion = setup, functional.mse_loss if y.is_floating_point() else functional.cross_entropy
        self.network = setup.network(x.shape[1], 1 if y.is_floating_point() else int(y.max()) + 1)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self.criterion(self.network(batch[0]), batch[1])

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.held_out_loss(batch), batch_size=len(batch[0]))

    def held_out_loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.criterion(self.network(batch[0]), batch[1])

    def score(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.held_out_loss(batch)

    def configure_optimizers(self) -> tuple[list[optim.Optimizer], list[dict]]:
        setup = self.chosen
        kind = {"adam": optim.Adam, "adamw": optim.AdamW, "sgd": optim.SGD, "rmsprop": optim.RMSprop}[setup.optimizer]
        options = {"adamw": {"weight_decay": 0.1}, "sgd": {"momentum": 0.9}}.get(setup.optimizer, {})
        optimizer = kind(self.network.parameters(), setup.rate, **options)
        schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, setup.steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}] * setup.cosine


class _Reader(nn.Module):
    """Takes the features as a sequence of four pieces."""

    def __init__(self, kind: str, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.kind, self.piece = kind, -(-inputs // 4)
        self.embed, self.places = nn.Linear(self.piece, width), nn.Parameter(0.1 * torch.randn(4, width))
        self.body = {
            "gru": lambda: nn.GRU(width, width, batch_first=True),
            "attention": lambda: nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0.0, batch_first=True),
            "convolution": lambda: nn.Sequential(nn.Conv1d(width, width, 3, padding=1), nn.ReLU()),
        }[kind]()
        self.head = nn.Linear(width, outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = self.embed(functional.pad(x, (0, 4 * self.piece - x.shape[1])).view(len(x), 4, -1)) + self.places
        if self.kind == "gru":
            return self.head(self.body(x)[0][:, -1])
        return self.head(self.body(x.mT).mean(2) if self.kind == "convolution" else self.body(x).mean(1))


@cache
def _table(name: str, noise: float) -> tuple[Tensor, Tensor]:
    """Shuffled and standardized."""
    generator = torch.Generator().manual_seed(0)
    x, y = map(torch.as_tensor, _raw(name, generator))
    order = torch.randperm(len(x), generator=generator)
    x, y = ((x - x.mean(0)) / x.std(0).clamp_min(1e-6)).float()[order], y[order]
    if y.is_floating_point():
        return x, ((y - y.mean()) / y.std() + noise * torch.randn(len(y), generator=generator)).float()[:, None]
    redrawn = torch.rand(len(y), generator=generator) < noise / 2
    return x, y[torch.randperm(len(y), generator=generator)].where(redrawn, y).long()


def _raw(name: str, generator: torch.Generator) -> tuple:
    if name in _REAL:
        return getattr(datasets, f"load_{name}")(return_X_y=True)
    if name in ("friedman", "moons"):
        return (
            datasets.make_friedman1(3000, random_state=0)
            if name == "friedman"
            else datasets.make_moons(3000, shuffle=False)
        )
    x = 2 * torch.rand(3000, {"wave": 2, "linear": 30, "parity": 12}[name], generator=generator) - 1
    if name == "parity":
        return x.sign(), (x[:, :3].prod(1) > 0).long()
    return x, torch.sin(4 * x[:, 0]) * torch.cos(3 * x[:, 1]) if name == "wave" else x @ torch.arange(30.0).cos()
