# schema.yaml lists the settings of each stage. A dataset's file adjusts them to its kind of signal, a recipe to its
# stages, and an experiment overlays all three. What is left at `auto` is filled in as the run starts.
defaults:
  - schema
  - _self_
  - features: fourier
  - frequencies: auto
  - network: auto
  - algorithm: auto
  - sampler: mixture
  - trainer: cpu
  - logger: wandb
  - callbacks: null
  - dataset: auto
  - recipe: auto
  - experiment: null
  - search: null
  - override hydra/job_logging: none

seed: 0
# What a sweeper optimises: a path into metrics.json, such as fit.clsgd.sketch_error. `gain`, to be maximised, is the
# gain on validation data in dB, or without any the fit of the held-back frequencies in dB.
objective: gain
fallback: true  # false: the last stage's own prior is the result, or the run fails
resume: null  # a run directory to continue
output: null  # the file that `clsgd sketch` writes

scheduler: {}  # of CL-SGD, by +scheduler._target_, stepped at every step; empty: a warm-up, then a cosine
callbacks: {}  # +callbacks.NAME._target_=…, for every stage
mixture_route: {}  # values for settings that are `auto`, unless the recipe is synthesis or direct

hydra:
  job:
    name: clsgd
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
