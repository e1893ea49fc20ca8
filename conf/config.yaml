# schema.yaml lists the settings of each stage. What is left at `auto` is filled in as the run starts, in the order that
# clsgd_lightning/runs/settings.py states. `clsgd train --cfg job` shows the result.
defaults:
  - schema
  - _self_
  - features: fourier
  - frequencies: auto
  - network: auto
  - algorithm: auto
  - sampler: auto
  - trainer: cpu
  - logger: wandb
  - callbacks: null
  - dataset: auto
  - recipe: auto
  - experiment: null
  - search: null
  - override hydra/job_logging: none

version: 6  # of this file's layout, by which a later release reads a run's resolved.yaml
recipe: auto
stages: {}  # a recipe's file lists them
seed: 0
# What a sweeper optimises: a path into metrics.json, such as fit.clsgd.sketch_error. `gain`, to be maximised, is the
# prior's own gain on validation data in dB, or without any the fit of the held-back frequencies in dB.
objective: gain
fallback: true  # false: the last stage's own prior is the result, or the run fails
resume: null  # a run directory to continue
output: null  # the file that `clsgd sketch` writes

scheduler: {}  # of CL-SGD, by +scheduler._target_, stepped at every step; empty: a warm-up, then a cosine
callbacks: {}  # +callbacks.NAME._target_=…, for every stage

hydra:
  job:
    name: clsgd
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
