# @package _global_
# The mixture alone.
recipe: mixture
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.mixture
