"""A multilayer perceptron that classifies rows of features."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional
from torchmetrics.classification import MulticlassAccuracy

from hybrid_opt.tasks.networks import Activation, AdamModule, perceptron


class Classifier(AdamModule):
    """With many sigmoid layers, Adam starts on a long plateau.

    Args:
        features: The width of the input. The command takes it from the data.
        classes: The number of classes. The command takes it from the data.
        hidden: The hidden layers' widths.
        activation: The function between layers.
        lr: Adam's learning rate.
    """

    def __init__(
        self,
        features: int = 784,
        classes: int = 10,
        hidden: Sequence[int] = (128,) * 8,
        activation: Activation = "sigmoid",
        lr: float = 0.001,
    ) -> None:
        super().__init__(lr)
        shape = {"features": features, "classes": classes, "hidden": list(hidden)}
        self.save_hyperparameters(shape | {"activation": activation, "lr": lr})
        self.network = perceptron([features, *hidden, classes], activation)
        self.val_accuracy = MulticlassAccuracy(classes, average="micro")
        self.test_accuracy = self.val_accuracy.clone()

    def forward(self, rows: Tensor) -> Tensor:
        return self.network(rows)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        loss = functional.cross_entropy(self(batch[0]), batch[1])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._evaluate(batch, "val", self.val_accuracy)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._evaluate(batch, "test", self.test_accuracy)

    def _evaluate(self, batch: Sequence[Tensor], stage: str, accuracy: MulticlassAccuracy) -> None:
        logits = self(batch[0])
        accuracy.update(logits, batch[1])
        self.log(f"{stage}/loss", functional.cross_entropy(logits, batch[1]), prog_bar=True, sync_dist=True)
        self.log(f"{stage}/accuracy", accuracy, prog_bar=True)
