"""An ordinary classifier in fast mode, on MNIST or on your own LIBSVM, CSV or npz file: python fast.py [FILE]"""

import sys

import lightning as L

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.classifier import Classifier
from hybrid_opt.tasks.data import LabelledData

L.seed_everything(0)
model = Classifier(hidden=[256, 128], activation="relu")
data = LabelledData(file=sys.argv[1] if sys.argv[1:] else None)
trainer = L.Trainer(callbacks=[HybridOptimization("fast")], max_epochs=5, log_every_n_steps=10)
trainer.fit(model, datamodule=data)
trainer.test(model, datamodule=data)
