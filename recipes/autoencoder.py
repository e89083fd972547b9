"""A sigmoid autoencoder that stalls under Adam, and the one line that takes it off the plateau."""

import lightning as L

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.autoencoder import Autoencoder
from hybrid_opt.tasks.data import LabelledData

L.seed_everything(0)
model, data = Autoencoder(widths=(784, 256, 128, 64, 16)), LabelledData()
hybrid = HybridOptimization(record=True)
trainer = L.Trainer(callbacks=[hybrid], max_epochs=5, log_every_n_steps=10)
trainer.fit(model, datamodule=data)
trainer.test(model, datamodule=data)

for event in hybrid.events:
    print(f"step {event.step}: {event.reason}")
