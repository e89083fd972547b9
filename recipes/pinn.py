"""A physics-informed network on a full batch. The callback finds the residuals, and takes Gauss-Newton steps."""

import lightning as L

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.pinn import Grid, Poisson

L.seed_everything(0)
model, data = Poisson(), Grid()
# Apple's GPUs have no float64.
trainer = L.Trainer(callbacks=[HybridOptimization()], accelerator="cpu", max_steps=1200, precision="64-true")
trainer.fit(model, datamodule=data)
trainer.test(model, datamodule=data)
