"""A physics-informed network on a full batch. The callback sees that batches repeat, and takes Krylov steps."""

import lightning as L

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.pinn import Grid, Poisson

L.seed_everything(0)
model, data = Poisson(), Grid()
trainer = L.Trainer(callbacks=[HybridOptimization()], max_steps=840, precision="64-true")
trainer.fit(model, datamodule=data)
trainer.test(model, datamodule=data)
