"""Each network's `forward` takes a batch's columns, and returns the loss."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid_opt.tasks.transformer import Decoder

MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"


def _dense(*widths: int, dropouts: int = 0) -> nn.Sequential:
    layers: list[nn.Module] = []
    for depth, pair in enumerate(pairwise(widths)):
        layers += [nn.Linear(*pair), nn.ReLU(), *[nn.Dropout(0.1)] * (depth < dropouts)]
    return nn.Sequential(*layers[:-1])


class LanguageModel(Decoder):
    def __init__(self, width: int = 64, layers: int = 2) -> None:
        super().__init__(vocabulary=128, length=64, width=width, layers=layers, heads=width // 32)
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.zeros_(layer.bias)

    def forward(self, text: Tensor, following: Tensor) -> Tensor:
        return functional.cross_entropy(super().forward(text).flatten(0, 1), following.flatten())


class ConvolutionalClassifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(
            nn.Sequential(nn.Conv2d(*pair, 3, stride, padding=1, bias=False), nn.BatchNorm2d(pair[1]), nn.ReLU())
            for pair, stride in zip(pairwise((1, 16, 32, 32, 64)), (1, 2, 1, 2), strict=True)
        )
        self.head = nn.Linear(64, 10)

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        first, second, residual, last = self.stages
        features = second(first(images))
        return functional.cross_entropy(self.head(last(features + residual(features)).mean((2, 3))), labels)


class VariationalAutoencoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = _dense(196, 256, 128, 2 * 16), _dense(16, 128, 256, 196)

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        pixels = images.flatten(1)
        centre, log_variance = self.encoder(pixels).split(16, 1)
        code = centre.addcmul(torch.randn_like(centre), torch.exp(log_variance / 2))
        divergence = (centre.square() + log_variance.expm1() - log_variance).sum() / 2
        return (2 * functional.mse_loss(self.decoder(code), pixels, reduction="sum") + divergence) / len(pixels)


class Regression(nn.Module):
    def __init__(self, *widths: int, dropouts: int = 0) -> None:
        super().__init__()
        self.layers = _dense(*widths, dropouts=dropouts)

    def forward(self, features: Tensor, targets: Tensor) -> Tensor:
        return functional.mse_loss(self.layers(features), targets)


class _SpectralLayer(nn.Module):
    """Mixes the channels of the lowest frequencies with complex weights."""

    def __init__(self, width: int = 16, modes: int = 4) -> None:
        super().__init__()
        self.mixing = nn.Parameter(torch.randn(width, width, 2 * modes, modes, dtype=torch.complex64) / width)
        self.pointwise, self.modes = nn.Conv2d(width, width, 1), modes

    def forward(self, field: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(field)
        low = (..., [*range(self.modes), *range(-self.modes, 0)], slice(self.modes))
        filtered = torch.zeros_like(spectrum)
        filtered[low] = torch.einsum("nckl,dckl->ndkl", spectrum[low], self.mixing)
        return functional.gelu(self.pointwise(field) + torch.fft.irfft2(filtered, field.shape[2:]))


class FourierOperator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        body = nn.Conv2d(3, 16, 1), _SpectralLayer(), _SpectralLayer(), _SpectralLayer()
        self.layers = nn.Sequential(*body, nn.Conv2d(16, 32, 1), nn.GELU(), nn.Conv2d(32, 1, 1))

    def forward(self, media: Tensor, pressures: Tensor) -> Tensor:
        errors = self.layers(media) - pressures
        error, size = (torch.linalg.vector_norm(field, dim=(1, 2, 3)) for field in (errors, pressures))
        return (error / size).mean()


class SentimentClassifier(nn.Module):
    """Pretrained. Its last three layers and a new head are trained."""

    def __init__(self) -> None:
        from transformers import AutoModelForSequenceClassification

        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(MINI_LM).train()
        for frozen in (self.model.bert.embeddings, *self.model.bert.encoder.layer[:3]):
            frozen.requires_grad_(False)

    def forward(self, tokens: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        return self.model(tokens, mask, labels=labels).loss


class RecurrentLanguageModel(nn.Module):
    """Its input and output embeddings are tied."""

    def __init__(self) -> None:
        super().__init__()
        self.table, self.cell, self.narrow = (
            nn.Embedding(128, 48),
            nn.LSTM(48, 128, batch_first=True),
            nn.Linear(128, 48),
        )
        self.head = nn.Linear(48, 128)
        self.head.weight = nn.init.normal_(self.table.weight, std=0.1)

    def forward(self, text: Tensor, following: Tensor) -> Tensor:
        logits = self.head(self.narrow(self.cell(self.table(text))[0]))
        return functional.cross_entropy(logits.flatten(0, 1), following.flatten())


class Diffusion(nn.Module):
    """A small U-Net that predicts the noise in an image."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()

        def stage(layer: nn.Module, channels: int) -> nn.Module:
            return nn.Sequential(layer, nn.GroupNorm(4, channels), nn.SiLU())

        self.enter = stage(nn.Conv2d(2, width, 3, padding=1), width)
        self.inner = nn.Sequential(
            stage(nn.Conv2d(width, 2 * width, 3, 2, 1), 2 * width),
            stage(nn.Conv2d(2 * width, 2 * width, 3, padding=1), 2 * width),
            stage(nn.ConvTranspose2d(2 * width, width, 2, 2), width),
        )
        self.leave = nn.Conv2d(2 * width, 1, 3, padding=1)

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        angle, noise = torch.pi / 2 * torch.rand_like(images[..., :1, :1]), torch.randn_like(images)
        noisy = angle.cos() * images + angle.sin() * noise
        outer = self.enter(torch.cat([noisy, angle.expand_as(noisy)], 1))
        return functional.mse_loss(self.leave(torch.cat([outer, self.inner(outer)], 1)), noise)


class TwoTowers(nn.Module):
    """Matches the top half of each image to its bottom half, among those of the batch, with a learnt temperature."""

    def __init__(self) -> None:
        super().__init__()
        self.towers = nn.ModuleList(_dense(98, 192, 96, 32) for _ in range(2))
        self.log_scale = nn.Parameter(torch.tensor(2.0))

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        halves = images.view(len(images), 2, -1).unbind(1)
        top, bottom = (functional.normalize(tower(half)) for tower, half in zip(self.towers, halves, strict=True))
        logits, partners = self.log_scale.exp() * top @ bottom.T, torch.arange(len(images), device=images.device)
        return (functional.cross_entropy(logits, partners) + functional.cross_entropy(logits.T, partners)) / 2


class VisionTransformer(nn.Module):
    """torch's own encoder layers and first weights, on 16 overlapping patches."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.patches, self.places = nn.Conv2d(1, width, 5, 3), nn.Parameter(0.02 * torch.randn(1, 16, width))
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.blocks = nn.Sequential(*(nn.TransformerEncoderLayer(width, 4, 2 * width, **options) for _ in range(3)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        tokens = self.blocks(self.patches(images).flatten(2).mT + self.places)
        return functional.cross_entropy(self.head(tokens.mean(1)), labels)


class Pronouncer(nn.Module):
    """From letters to phonemes, with a GRU on each side and attention between them."""

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.letters, self.sounds = nn.Embedding(27, 32), nn.Embedding(72, 32)
        self.encoder = nn.GRU(32, width // 2, batch_first=True, bidirectional=True)
        self.decoder = nn.GRU(32, width, batch_first=True)
        self.head = nn.Sequential(nn.Linear(2 * width, width), nn.Tanh(), nn.Linear(width, 72))

    def forward(self, letters: Tensor, sounds: Tensor, following: Tensor) -> Tensor:
        read, ends = self.encoder(self.letters(letters))
        states = self.decoder(self.sounds(sounds), torch.cat(list(ends), 1)[None])[0]
        logits = self.head(torch.cat([states, (states @ read.mT).softmax(2) @ read], 2))
        return functional.cross_entropy(logits.flatten(0, 1), following.flatten(), ignore_index=0)


class MaskedLanguageModel(nn.Module):
    """Fills in hidden characters, with torch's encoder layers that normalize last, as BERT does."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(129, width), nn.Conv1d(width, width, 7, padding=3, groups=width)
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 2, 4 * width, dropout=0.0, batch_first=True) for _ in range(2))
        )
        self.head = nn.Linear(width, 128)

    def forward(self, text: Tensor, following: Tensor) -> Tensor:
        hidden = torch.rand(text.shape, device=text.device) < 0.15
        tokens = self.tokens(text.masked_fill(hidden, 128))
        return functional.cross_entropy(
            self.head(self.blocks(tokens + self.places(tokens.mT).mT)[hidden]), text[hidden]
        )


class Mixer(nn.Module):
    """An MLP-Mixer on 16 overlapping patches."""

    def __init__(self, width: int = 80) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 5, 3)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(7))
        self.across = nn.ModuleList(_dense(16, 32, 16) for _ in range(3))
        self.within = nn.ModuleList(_dense(width, 2 * width, width) for _ in range(3))
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        tokens, norms = self.patches(images).flatten(2).mT, iter(self.norms)
        for across, within in zip(self.across, self.within, strict=True):
            tokens = tokens + across(next(norms)(tokens).mT).mT
            tokens = tokens + within(next(norms)(tokens))
        return functional.cross_entropy(self.head(next(norms)(tokens).mean(1)), labels)
