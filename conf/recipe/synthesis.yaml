# @package _global_
# A signal fitted to the sketch, then a convolutional prior trained on it.
defaults:
  - override /frequencies: windowed
  - override /network: convolutional
  - override /algorithm: unbiased
recipe: synthesis
stages:
  synthesis:
    _target_: clsgd_lightning.runs.pipeline.steps.synthesis
  score_matching:
    _target_: clsgd_lightning.runs.pipeline.steps.score_matching
trainer:
  max_steps: 1400
