"""A multilayer perceptron that classifies rows of features."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional
from torchmetrics.classification import MulticlassAccuracy

from hybrid_opt.tasks.networks import Activation, AdamModule, perceptron


class Classifier(AdamModule):
    """With many sigmoid layers, Adam starts on a long plateau.

    Args:
        features: The width of the input. None takes it from the data module.
        classes: The number of classes. None takes it from the data module.
        hidden: The hidden layers' widths.
        activation: The function between layers.
        lr: Adam's learning rate.
    """

    def __init__(
        self,
        features: int | None = None,
        classes: int | None = None,
        hidden: Sequence[int] = (128,) * 8,
        activation: Activation = "sigmoid",
        lr: float = 0.001,
    ) -> None:
        super().__init__(lr)
        self.save_hyperparameters()
        if features and classes:
            self._build()

    def setup(self, stage: str) -> None:
        if not hasattr(self, "network"):
            for name in ("features", "classes"):
                self.hparams[name] = self.hparams[name] or getattr(self.trainer.datamodule, name)  # type: ignore[attr-defined]
            self._build()

    def _build(self) -> None:
        shape = self.hparams
        self.network = perceptron([shape["features"], *shape["hidden"], shape["classes"]], shape["activation"])
        self.val_accuracy = MulticlassAccuracy(shape["classes"], average="micro")
        self.test_accuracy = MulticlassAccuracy(shape["classes"], average="micro")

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
