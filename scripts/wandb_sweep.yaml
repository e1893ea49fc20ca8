# wandb sweep scripts/wandb_sweep.yaml, then wandb agent SWEEP_ID
project: clsgd
method: bayes
metric:
  name: objective  # the figure that the setting of this name chooses
  goal: maximize
parameters:
  sketch.size:
    values: [500, 2000, 8000]
  batch.points:
    values: [512, 1024, 4096]
  optimizer.learning_rate:
    distribution: log_uniform_values
    min: 0.0003
    max: 0.01
command:
  - clsgd
  - train
  - experiment=spiral
  - logger.mode=online
  - ${args_no_hyphens}
