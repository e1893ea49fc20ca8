# @package _global_
# 8×8 patches of photographs, in about two minutes.
defaults:
  - override /dataset: images
  - override /recipe: correction
dataset:
  patch_size: 8
  patches: 1000000
sketch:
  size: 30000
mixture:
  components: 64
  steps: 1000  # more would fit the sketch's sampling noise
warm_start:
  steps: 2000
  points: 768
  matrix_rate: 0.03
