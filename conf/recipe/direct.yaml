# @package _global_
# The convolutional prior from the raw signals: no sketch, and the ceiling. A table gets the stage `likelihood` instead.
recipe: direct
stages:
  score_matching:
    _target_: clsgd_lightning.runs.stages.score_matching
