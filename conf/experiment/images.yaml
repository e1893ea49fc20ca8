# @package _global_
# The best quality in a few minutes.
defaults:
  - override /dataset: images
dataset:
  patch_size: 8
  patches: 1000000
sketch:
  size: 50000
mixture:
  components: 64
  steps: 1200  # more would fit the sketch's sampling noise
  learning_rate: 0.012
warm_start:
  steps: 3000
