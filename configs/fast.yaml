# An ordinary ReLU classifier, whose optimizer and rate the callback chooses. For your own table, add --data.file.
model:
  class_path: hybrid_opt.tasks.classifier.Classifier
  init_args:
    hidden: [256, 128]
    activation: relu
    lr: 0.001
data:
  class_path: hybrid_opt.tasks.data.LabelledData
  init_args:
    batch_size: 128
hybrid:
  mode: fast
trainer:
  max_epochs: 5
  log_every_n_steps: 10
