"""Small fits on scikit-learn's digits, with a switch for each mistake and for each harmless look-alike."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import lightning.pytorch as lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint

from benchmarks.trial import QUIET
from hybrid_opt.tasks.splits import Rows

_WIDTH, _TRAINING_ROWS, _BATCH = 32, 1280, 64
_EPOCH = _TRAINING_ROWS // _BATCH


@dataclass(frozen=True)
class Setup:
    """`twist` names a mistake or a look-alike. A regression's target is the digit's value."""

    model: str
    twist: str = ""
    regression: bool = False
    optimizer: str = "Adam"
    reentrant: bool = False
    epochs: int = 15
    seed: int = 0


@cache
def _digits() -> tuple[Tensor, Tensor]:
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return images[order].float() / 8 - 0.6, labels[order]


class _Attention(nn.Module):
    """The first of an image's rows attends to all of them. It is written in one of three ways."""

    def __init__(self, kind: str, sharpness: float) -> None:
        super().__init__()
        self.kind, self.sharpness = kind, sharpness
        self.rows, self.places = nn.Linear(8, _WIDTH), nn.Parameter(torch.randn(8, _WIDTH) / 2)
        self.mix = nn.MultiheadAttention(_WIDTH, 2, batch_first=True) if kind == "transformer" else None
        self.qkv = None if self.mix else nn.Linear(_WIDTH, 3 * _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        return self._attended((self.rows(x.view(-1, 8, 8)) + self.places).relu())[:, 0].repeat(1, 8)

    def _attended(self, tokens: Tensor) -> Tensor:
        if self.mix:
            return self.mix(tokens * self.sharpness, tokens, tokens, need_weights=False)[0]
        assert self.qkv is not None
        (queries, keys, values), scale = self.qkv(tokens).chunk(3, -1), self.sharpness / _WIDTH**0.5
        if self.kind == "sdpa":
            return functional.scaled_dot_product_attention(queries, keys, values, scale=scale)
        return (queries @ keys.mT * scale).softmax(-1) @ values


class _Recurrent(nn.GRU):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x)[0].flatten(1)


def _body(setup: Setup) -> nn.Module:
    """From 64 pixels to `8 * _WIDTH` features."""
    if setup.model == "mlp":
        return nn.Sequential(nn.Linear(64, 8 * _WIDTH), nn.ReLU())
    if setup.model == "cnn":
        layers = nn.Conv2d(1, 8, 3, padding=1), nn.GELU(), nn.Conv2d(8, 16, 3, 2, 1), nn.GELU()
        return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers, nn.Flatten())
    if setup.model == "gru":
        return nn.Sequential(nn.Unflatten(1, (8, 8)), _Recurrent(8, _WIDTH, batch_first=True))
    return _Attention(setup.model, 1000.0 if setup.twist == "saturated attention" else 1.0)


class Patient(lightning.LightningModule):
    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.case, twist, outputs = setup, setup.twist, 1 if setup.regression else 10
        self.body, self.head = _body(setup), nn.Linear(_WIDTH, outputs)
        layers = [nn.Linear(8 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU()]
        self.hidden = layers if twist == "plain list" else nn.ModuleList(layers)
        self.teacher = [nn.Linear(64, outputs)]
        # The targets' mean, where the model is to find it.
        self.offset = (
            torch.zeros((), requires_grad=True) if twist == "loose constant" else nn.Parameter(torch.zeros(()))
        )
        self.body.requires_grad_(twist != "frozen body")

    def forward(self, x: Tensor) -> Tensor:
        twist = self.case.twist
        x = x * 2000 + 5000 if twist == "wild inputs" else (x + 0.6) * 8 if twist == "raw pixels" else x
        features = self.body(x)
        wraps = self.case.reentrant and features.requires_grad
        features = checkpoint(self._hidden, features, use_reentrant=True) if wraps else self._hidden(features)
        if twist == "layer made in forward":
            features = nn.Linear(_WIDTH, _WIDTH)(features)
        outputs = self.head(features)
        if twist in ("loose constant", "held constant"):
            return outputs - outputs.mean() + 100 * self.offset
        if twist in ("last sigmoid", "sigmoid in range"):
            return outputs.sigmoid()
        return outputs.softmax(1) if twist == "softmax before cross-entropy" else outputs

    def _hidden(self, features: Tensor) -> Tensor:
        for layer in self.hidden:
            features = layer(features)
        return features

    def targets(self, labels: Tensor) -> tuple[Tensor, float]:
        """And their variance."""
        scales = {"wild targets": (2e4, 1e5), "sigmoid in range": (0.25, 0.5)}
        scale, shift = (scales | dict.fromkeys(("loose constant", "held constant"), (1.0, 2.0))).get(
            self.case.twist, (1.0, 0.0)
        )
        return (labels[:, None] - 4.5) / 2.87 * scale + shift, scale**2

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        outputs, twist = self(batch[0]), self.case.twist
        if twist == "teacher in a list":
            with torch.no_grad():
                lesson = self.teacher[0](batch[0])
            return functional.cross_entropy(outputs, batch[1]) + 0.01 * functional.mse_loss(outputs, lesson)
        if not self.case.regression:
            return functional.cross_entropy(outputs, batch[1], label_smoothing=0.1 * (twist == "label smoothing"))
        targets = self.targets(batch[1])[0]
        loss = (outputs - (targets[:, 0] if twist == "broadcast" else targets)).square().mean()
        if twist == "chamfer distance":
            return loss + (outputs - targets[:, 0]).abs().amin(1).mean()
        return loss + (outputs[:, 0] - outputs).abs().mean() * -0.01 if twist == "pairs of outputs" else loss

    def configure_optimizers(self) -> Any:
        setup = self.case
        kind = "AdamW" if setup.twist == "strong decoupled decay" else setup.optimizer
        decays = {"strong decay": 0.3, "strong decoupled decay": 30.0, "usual decay": 0.1 if kind == "AdamW" else 5e-4}
        settings = {"lr": 0.03, "momentum": 0.9} if kind == "SGD" else {"lr": 2e-3}
        params = self.head.parameters() if setup.twist == "omitted layers" else self.parameters()
        optimizer = getattr(torch.optim, kind)(params, weight_decay=decays.get(setup.twist, 0.0), **settings)
        if (found := _schedule(optimizer, setup)) is None:
            return optimizer
        return [optimizer], [{"scheduler": found[0], "interval": found[1]}]

    def error(self) -> float:
        """On held-out images: the error rate, or the unexplained share of the variance."""
        images, labels = (part[_TRAINING_ROWS:] for part in _digits())
        outputs, (targets, variance) = self(images).detach(), self.targets(labels)
        if self.case.regression:
            return float(functional.mse_loss(outputs, targets)) / variance
        if self.case.twist == "softmax before cross-entropy":
            outputs = outputs.log()
        return float((outputs.argmax(1) != labels).float().mean())


def _schedule(optimizer: torch.optim.Optimizer, setup: Setup) -> tuple[Any, str] | None:
    epochs, steps = setup.epochs, setup.epochs * _EPOCH
    makers = {
        "decay stepped too often": (lambda: lr_scheduler.StepLR(optimizer, 5, 0.3), "step"),
        "warm-up stepped too seldom": (lambda: lr_scheduler.LinearLR(optimizer, 1e-3, total_iters=90), "epoch"),
        "schedule at zero": (lambda: lr_scheduler.LambdaLR(optimizer, lambda k: k // (2 * steps)), "step"),
        "one cycle": (lambda: lr_scheduler.OneCycleLR(optimizer, optimizer.defaults["lr"], steps), "step"),
        "warm-up": (lambda: lr_scheduler.LinearLR(optimizer, 1e-3, total_iters=90), "step"),
        "cosine by epochs": (lambda: lr_scheduler.CosineAnnealingLR(optimizer, epochs), "epoch"),
        "restarts": (lambda: lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 31), "step"),
        "warm-up by epochs": (lambda: lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 3, 1)), "epoch"),
    }
    make, interval = makers.get(setup.twist, (None, ""))
    return None if make is None else (make(), interval)


class _Stop(lightning.Callback):
    def __init__(self, step: float) -> None:
        self.step = step

    def on_train_batch_end(self, trainer: lightning.Trainer, *args: Any) -> None:
        trainer.should_stop = trainer.global_step >= self.step


def fit(setup: Setup, *callbacks: lightning.Callback, steps: float = float("inf")) -> Patient:
    """The plan is the whole fit's, even if it is broken off after `steps`."""
    torch.manual_seed(setup.seed)
    module, data = Patient(setup), Rows(*(part[:_TRAINING_ROWS] for part in _digits())).loader(_BATCH, shuffle=True)
    lightning.Trainer(callbacks=[*callbacks, _Stop(steps)], max_epochs=setup.epochs, **QUIET).fit(module, data)
    return module
