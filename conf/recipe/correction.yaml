# @package _global_
# The mixture q, CL-SGD on r in q·exp(−r), and a network that is taught the result.
recipe: correction
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.mixture
  clsgd:
    _target_: clsgd_lightning.runs.stages.correction
  distillation:
    _target_: clsgd_lightning.runs.stages.distillation
