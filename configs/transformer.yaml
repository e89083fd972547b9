# A one-layer transformer on sums of neighbouring numbers, where Adam stays on a plateau for thousands of steps.
model:
  class_path: hybrid_opt.tasks.transformer.Transformer
  init_args:
    width: 48
    layers: 1
    lr: 0.001
data:
  class_path: hybrid_opt.tasks.transformer.WindowSums
  init_args:
    batch_size: 64
trainer:
  max_epochs: 8
  log_every_n_steps: 10
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val/loss
        filename: best
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
