# @package _global_
# A signal fitted to the sketch, then a convolutional prior trained on it.
recipe: synthesis
stages:
  synthesis:
    _target_: clsgd_lightning.runs.stages.synthesis
  score_matching:
    _target_: clsgd_lightning.runs.stages.score_matching
