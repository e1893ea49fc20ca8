# @package _global_
# For tables: CL-SGD from random weights on a prior that draws its own grid, and a mixture where that may be better.
recipe: autoregressive
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.rival_mixture
  clsgd:
    _target_: clsgd_lightning.runs.stages.autoregressive
