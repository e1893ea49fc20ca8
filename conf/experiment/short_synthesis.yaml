# @package _global_
# Synthesis for sweeps: a smaller image, fewer steps, and white noise only.
defaults:
  - override /dataset: images
  - override /recipe: synthesis
synthesis:
  side: 192
trainer:
  max_steps: 700
score_matching:
  steps: 400
  crops: 4
  matrix_rate: 0.015
  real_noise: false
evaluation:
  sigmas: [25/255]
  baselines: false
