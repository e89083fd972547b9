# A deep sigmoid classifier. Train it on your own table with --data.file.
model:
  class_path: hybrid_opt.tasks.classifier.Classifier
  init_args:
    hidden: [128, 128, 128, 128, 128, 128, 128, 128]
    activation: sigmoid
    lr: 0.001
data:
  class_path: hybrid_opt.tasks.data.LabelledData
  init_args:
    batch_size: 128
trainer:
  max_epochs: 30
  log_every_n_steps: 10
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val/loss
        filename: best
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
