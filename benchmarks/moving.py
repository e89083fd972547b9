"""Set-ups in which more than the weights moves. Each is scored on what would be shipped, by its final objective."""

import copy

import lightning.pytorch as lightning
import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.optim.swa_utils import get_ema_avg_fn

from benchmarks.setups import Learner, Setup

Batch = tuple[Tensor, Tensor]


class Moving(Learner):
    @property
    def progress(self) -> float:
        return self.global_step / self.chosen.steps

    @property
    def layers(self) -> list[nn.Linear]:
        """Attention reads its last layer's weight without calling it, so no mask would apply there."""
        return [layer for layer in self.network.modules() if type(layer) is nn.Linear]


class Pruned(Moving):
    """A fifth of what is left goes, six times over, in each layer."""

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.global_step in [self.chosen.steps * turn // 12 for turn in range(2, 8)]:
            self.prune()

    def prune(self) -> None:
        for layer in self.layers:
            prune.l1_unstructured(layer, "weight", 0.2)


class GloballyPruned(Pruned):
    def prune(self) -> None:
        prune.global_unstructured([(layer, "weight") for layer in self.layers], prune.L1Unstructured, amount=0.2)


class _Rounding(nn.Module):
    """To seven levels, with the gradient passed straight through."""

    enabled = False

    def forward(self, weight: Tensor) -> Tensor:
        unit = weight.detach().abs().max() / 3
        return weight + ((weight / unit).round() * unit - weight).detach() if self.enabled else weight


class Quantized(Moving):
    """In the second half."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.rounding = _Rounding()
        for layer in self.layers:
            parametrize.register_parametrization(layer, "weight", self.rounding)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self.rounding.enabled = self.progress >= 0.5


class WithAverage(Moving):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.average = copy.deepcopy(self.network).requires_grad_(False)

    def on_train_batch_end(self, *arguments: object) -> None:
        self.follow(0.02)

    def follow(self, share: float) -> None:
        for mean, live in zip(self.average.state_dict().values(), self.network.state_dict().values(), strict=True):
            mean.copy_(mean.lerp(live, share) if mean.is_floating_point() else live)


class OwnAverage(WithAverage):
    """The average is validated and shipped."""

    def held_out_loss(self, batch: Batch) -> Tensor:
        return self.criterion(self.average(batch[0]), batch[1])


class MeanTeacher(WithAverage):
    """It is pulled towards its own average, on noisy inputs, more and more."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        noisy = batch[0] + 0.3 * torch.randn_like(batch[0])
        gap = (self.network(noisy) - self.average.eval()(batch[0])).square().mean()
        return super().training_step(batch, batch_idx) + min(2 * self.progress, 1.0) * gap


class TargetNetwork(WithAverage):
    """It learns what a frozen copy of it leaves over, so its target moves whenever the copy is renewed."""

    def on_train_batch_end(self, *arguments: object) -> None:
        if self.global_step % 25 == 0:
            self.follow(1.0)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.criterion(2 * self.network(batch[0]) - self.average.eval()(batch[0]), batch[1])

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx), batch_size=len(batch[0]))


class LateTerm(Moving):
    """A penalty on the outputs sets in after half of the fit. Validation leaves it out, and the score does not."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        outputs = self.network(batch[0])
        return self.criterion(outputs, batch[1]) + (self.progress >= 0.5) * 0.5 * outputs.square().mean()

    def score(self, batch: Batch) -> Tensor:
        return self.training_step(batch, 0)


class Curriculum(Moving):
    """The inputs get noisier, in validation too."""

    def held_out_loss(self, batch: Batch) -> Tensor:
        generator = None if self.training else torch.Generator().manual_seed(0)
        noise = 0.5 * min(1.5 * self.progress, 1.0) * torch.randn(batch[0].shape, generator=generator)
        return super().held_out_loss((batch[0] + noise, batch[1]))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.held_out_loss(batch)


class Averaged(Moving):
    def configure_callbacks(self) -> lightning.Callback:
        return WeightAveraging(avg_fn=get_ema_avg_fn(0.98))


class BelowZero(Moving):
    """Both losses are logarithms, as likelihoods are."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return (super().training_step(batch, batch_idx) + 0.01).log() - 1

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx), batch_size=len(batch[0]))


LEARNERS: dict[str, type[Learner]] = {
    "nothing": Learner,
    "pruning": Pruned,
    "global pruning": GloballyPruned,
    "quantization": Quantized,
    "own average": OwnAverage,
    "teacher": MeanTeacher,
    "target": TargetNetwork,
    "late term": LateTerm,
    "curriculum": Curriculum,
    "averaging": Averaged,
    "below zero": BelowZero,
}
