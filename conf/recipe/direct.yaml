# @package _global_
# The convolutional prior from the raw signals: no sketch, and the ceiling.
defaults:
  - override /frequencies: windowed
  - override /network: convolutional
recipe: direct
stages:
  score_matching:
    _target_: clsgd_lightning.runs.pipeline.steps.score_matching
trainer:
  max_steps: 2000
score_matching:
  steps: ${trainer.max_steps}
