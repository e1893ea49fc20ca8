# @package _global_
# 8×8 patches of photographs, in about two minutes.
defaults:
  - override /dataset: images
dataset:
  patch_size: 8
  patches: 600000
sketch:
  size: 30000
mixture:
  components: 48
  steps: 800  # more would fit the sketch's sampling noise
  learning_rate: 0.014
warm_start:
  steps: 1600
