# A W&B sweep that compares Adam with the hybrid at equal time: wandb sweep configs/sweep.yaml
name: Adam against the hybrid
project: hybrid-opt
program: hybrid-opt
method: grid
metric:
  name: val/loss
  goal: minimize
command:
  - ${env}
  - ${program}
  - fit
  - --config=small_autoencoder
  - --trainer.max_epochs=-1
  - --trainer.max_time=00:00:00:30
  - ${args}
parameters:
  method:
    values: [adam, hybrid]
  model.lr:
    values: [0.0004, 0.001, 0.0025]
  seed_everything:
    values: [0, 1, 2]
