# @package _global_
# CL-SGD from random weights, on the paper's sketch size. The mixture is only the proposal.
defaults:
  - override /dataset: images
  - override /recipe: paper

dataset:
  patch_size: 3
  patches: 4000000
sketch:
  size: 10000
mixture:
  components: 10
  scales: 1
  means: false
  steps: 1000
network:
  widths: [64, 64, 64]
batch:
  frequencies: 1024
optimizer:
  learning_rate: 3e-3
  matrix_rate: 0.01
trainer:
  max_steps: 1500
