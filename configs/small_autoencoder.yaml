# A sigmoid autoencoder that trains in seconds.
model:
  class_path: hybrid_opt.tasks.autoencoder.Autoencoder
  init_args:
    widths: [784, 256, 128, 64, 16]
    lr: 0.0025
data:
  class_path: hybrid_opt.tasks.data.LabelledData
  init_args:
    batch_size: 128
trainer:
  max_epochs: 15
  log_every_n_steps: 10
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val/loss
        filename: best
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
