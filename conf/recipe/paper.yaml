# @package _global_
# The paper: CL-SGD from random weights. The mixture is fitted only if the sampler draws from it.
recipe: paper
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.proposal
  clsgd:
    _target_: clsgd_lightning.runs.stages.clsgd
