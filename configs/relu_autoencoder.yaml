# An autoencoder that Adam trains without a stall. The callback chooses its optimizer and rate.
model:
  class_path: hybrid_opt.tasks.autoencoder.Autoencoder
  init_args:
    widths: [784, 256, 128, 64, 16]
    activation: relu
    lr: 0.001
data:
  class_path: hybrid_opt.tasks.data.LabelledData
  init_args:
    batch_size: 128
hybrid:
  mode: fast
trainer:
  max_epochs: 20
  log_every_n_steps: 10
