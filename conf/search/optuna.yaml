# @package _global_
# Maximises `objective`. Needs the `sweeps` extra.
defaults:
  - override /hydra/sweeper: optuna
hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    max_failure_rate: 1.0  # a collapsed trial does not end the search
    sampler:
      seed: null  # with a fixed one, a search that is continued repeats its first trials
    params:
      optimizer.learning_rate: tag(log, interval(1e-4, 1e-2))
      batch.points: choice(512, 1024, 2048)
