# @package _global_
# The paper's sizes, network, uniform grids and variational denoiser. docs/paper.md lists the departures.
defaults:
  - override /frequencies: folded_gaussian
  - override /network: relu
  - override /sampler: uniform
  - override /dataset: audio
  - override /recipe: paper

denoiser:
  method: variational
dataset:
  vectors: bands
  clip: [4000, 6000]
  validation_clip: [0, 4000]
  test_clip: [3000, 5000]
frequencies:
  spread: 1
sketch:
  size: 200
batch:
  points: 4000
  frequencies: null
  background: 0.1
  points_per_axis: 20
optimizer:
  learning_rate: 3e-3
trainer:
  max_steps: 600
