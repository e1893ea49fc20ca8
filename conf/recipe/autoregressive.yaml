# @package _global_
# For tables: CL-SGD from random weights on a prior that draws its own grid, and a mixture where that may be better.
defaults:
  - override /algorithm: unbiased
recipe: autoregressive
stages:
  mixture:
    _target_: clsgd_lightning.runs.pipeline.table_steps.rival_mixture
  clsgd:
    _target_: clsgd_lightning.runs.pipeline.table_steps.autoregressive
optimizer:
  learning_rate: 6e-3
