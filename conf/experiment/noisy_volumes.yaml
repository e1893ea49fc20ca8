# @package _global_
# The same for volumes and time series, with sizes that keep it short.
defaults:
  - override /dataset: images
dataset:
  noise_sigma: auto
  vectors: cubes
  patches: 600000
  scales: 4
sketch:
  size: 16000
mixture:
  steps: 700
network:
  widths: [192, 96, 96]
warm_start:
  steps: 900
trainer:
  max_steps: 150
evaluation:
  baselines: false
