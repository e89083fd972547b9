"""Each workload is a network, its data, and the AdamW recipe that a user would start from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import nn

from benchmarks.ordinary import data, networks


@dataclass(frozen=True)
class Workload:
    title: str
    network: Callable[[], nn.Module]
    data: Callable[[Path], data.Split]
    # For training, and for validation.
    batch_sizes: tuple[int, int]
    steps: int
    lr: float = 1e-3
    # "constant", or a warm-up and then "cosine" or "linear".
    schedule: str = "constant"
    weight_decay: float = 0.01
    beta2: float = 0.999
    clip: float | None = None
    # Whether fitting faster gives a better model.
    learnable: bool = True
    set_aside: bool = False


def rounded(loss: float) -> float:
    return float(f"{loss:.5g}") if math.isfinite(loss) else math.inf


@torch.no_grad()
def validation_loss(network: nn.Module, batches: data.Batches) -> float:
    # The same noise for every contestant.
    torch.manual_seed(0)
    return rounded(sum(len(batch[0]) * float(network.eval()(*batch)) for batch in batches) / batches.rows)


_TRANSFORMER = {"schedule": "cosine", "weight_decay": 0.1, "beta2": 0.95, "clip": 1.0}

WORKLOADS = {
    "language": Workload("Transformer", networks.LanguageModel, data.shakespeare, (24, 215), 900, **_TRANSFORMER),
    "images": Workload("CNN", networks.ConvolutionalClassifier, data.fashion, (128, 1000), 936, schedule="cosine"),
    "variational": Workload("VAE", networks.VariationalAutoencoder, data.fashion, (128, 2000), 2340, weight_decay=0),
    "tabular": Workload(
        "MLP with dropout",
        partial(networks.Regression, 13, 128, 128, 128, 1, dropouts=2),
        data.housing,
        (256, 5000),
        2560,
    ),
    "operator": Workload(
        "Fourier operator", networks.FourierOperator, data.darcy, (16, 200), 900, 3e-3, "cosine", 1e-4
    ),
    "recurrent": Workload(
        "LSTM", networks.RecurrentLanguageModel, data.review_characters, (32, 250), 1000, 2e-3, clip=1.0, set_aside=True
    ),
    "diffusion": Workload("Diffusion U-Net", networks.Diffusion, data.digits, (64, 1000), 1200, set_aside=True),
    "contrastive": Workload(
        "Two towers", networks.TwoTowers, data.digits, (256, 250), 1500, 1e-3, "cosine", 0.1, set_aside=True
    ),
    "forecast": Workload(
        "Forecaster",
        partial(networks.Regression, 96, 256, 256, 96),
        data.temperatures,
        (256, 5000),
        1500,
        weight_decay=0,
        learnable=False,
    ),
    "fine_tune": Workload(
        "Fine-tune",
        networks.SentimentClassifier,
        partial(data.sentiments, model=networks.MINI_LM),
        (16, 200),
        300,
        1e-4,
        "linear",
        clip=1.0,
        learnable=False,
    ),
}
_WITH_ATTENTION = {
    "vision": Workload("Vision transformer", networks.VisionTransformer, data.fashion, (64, 1000), 900, clip=1.0),
    "phonemes": Workload("GRU with attention", networks.Pronouncer, data.pronunciations, (64, 1000), 1000, clip=1.0),
}
SET_ASIDE = {
    "masked": Workload(
        "Masked language model", networks.MaskedLanguageModel, data.review_characters, (32, 250), 800, clip=1.0
    ),
    "mixer": Workload("MLP-Mixer", networks.Mixer, data.fashion, (64, 1000), 900),
}
LEARNABLE = {name: one for name, one in WORKLOADS.items() if one.learnable} | _WITH_ATTENTION | SET_ASIDE
NOISE = {"noise": replace(WORKLOADS["tabular"], title="Shuffled targets", data=data.shuffled_prices, learnable=False)}
EVERY = WORKLOADS | LEARNABLE | NOISE
