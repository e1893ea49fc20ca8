# @package _global_
# The mixture, a network that is taught it, and CL-SGD on that network.
recipe: warm_start
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.mixture
  warm_start:
    _target_: clsgd_lightning.runs.stages.warm_start
  clsgd:
    _target_: clsgd_lightning.runs.stages.clsgd
