# A physics-informed network for a Poisson equation, on a full batch.
model:
  class_path: hybrid_opt.tasks.pinn.Poisson
  init_args:
    hidden: [32, 32]
    lr: 0.003
data:
  class_path: hybrid_opt.tasks.pinn.Grid
  init_args:
    points: 128
trainer:
  max_epochs: 12
  log_every_n_steps: 10
  # Apple's GPUs have no float64, and a network this small gains nothing from any.
  accelerator: cpu
  precision: 64-true
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val/loss
        filename: best
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
