# @package _global_
# Another name for recipe=paper.
recipe: scratch
stages:
  mixture:
    _target_: clsgd_lightning.runs.stages.proposal
  clsgd:
    _target_: clsgd_lightning.runs.stages.clsgd
