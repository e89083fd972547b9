"""SigmaSVD as the only optimizer, under manual optimization."""

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from hybrid_opt import SigmaSVD


class CurveFit(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

    def training_step(self, batch: list[Tensor]) -> None:
        x, y = batch
        # The closure returns the loss. It does not call backward.
        loss = self.optimizers().step(closure=lambda: nn.functional.mse_loss(self.network(x), y))
        self.log("loss", loss, prog_bar=True)

    def configure_optimizers(self) -> SigmaSVD:
        return SigmaSVD(self.parameters(), subspace="krylov", damping="auto")


L.seed_everything(0)
points = torch.linspace(-1, 1, 128)[:, None]
trainer = L.Trainer(max_epochs=1, precision="64-true", log_every_n_steps=1)
trainer.fit(CurveFit(), DataLoader([(points, torch.sin(4 * points))] * 20, batch_size=None))
print(f"loss: {trainer.callback_metrics['loss']:.1e}")
