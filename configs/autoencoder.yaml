# The paper's autoencoder: 2.8 million parameters, on which Adam stalls at the mean image.
model:
  class_path: hybrid_opt.tasks.autoencoder.Autoencoder
  init_args:
    widths: [784, 1000, 500, 250, 30]
    lr: 0.0025
data:
  class_path: hybrid_opt.tasks.data.LabelledData
  init_args:
    batch_size: 128
trainer:
  max_epochs: 10
  log_every_n_steps: 10
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val/loss
        filename: best
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
