"""A deep autoencoder, after Hinton and Salakhutdinov (2006)."""

from collections.abc import Sequence

from torch import Tensor
from torchmetrics import MeanMetric

from hybrid_opt.tasks.networks import Activation, AdamModule, perceptron


class Autoencoder(AdamModule):
    """Its error is the squared error summed over an image. Predicting MNIST's mean image scores about 52.

    Args:
        widths: The encoder's layer widths, from the input to the code. The decoder mirrors them.
        lr: Adam's learning rate.
        activation: The function between layers. The output is always a sigmoid.
    """

    def __init__(
        self, widths: Sequence[int] = (784, 1000, 500, 250, 30), lr: float = 0.0025, activation: Activation = "sigmoid"
    ) -> None:
        super().__init__(lr)
        self.save_hyperparameters()
        self.network = perceptron([*widths, *widths[-2::-1]], activation)
        self.val_error, self.test_error = MeanMetric(), MeanMetric()

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[-1] != (width := self.hparams["widths"][0]):
            raise ValueError(f"the data has {images.shape[-1]} features, so widths must start with that, not {width}")
        return self.network(images).sigmoid()

    def errors(self, images: Tensor) -> Tensor:
        return (self(images) - images).square().sum(1)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        loss = self.errors(batch[0]).mean()
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self.val_error.update(self.errors(batch[0]))
        self.log("val/loss", self.val_error, prog_bar=True)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self.test_error.update(self.errors(batch[0]))
        self.log("test/loss", self.test_error)
