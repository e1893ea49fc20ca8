# @package _global_
# The paper's sizes, network, uniform grids and variational denoiser. docs/paper.md lists the departures.
defaults:
  - override /frequencies: folded_gaussian
  - override /network: relu
  - override /sampler: uniform
  - override /dataset: images
  - override /recipe: paper

denoiser:
  method: variational
dataset:
  patch_size: 3
  patches: 4000000
frequencies:
  spread: 0.5  # uniform grids are too coarse for higher frequencies
sketch:
  size: 10000
mixture:
  components: 10
  scales: 1
  means: false
network:
  widths: [64, 64, 128, 196, 196]
batch:
  points: 80000
  frequencies: null
optimizer:
  learning_rate: 1e-3
trainer:
  max_steps: 10000
