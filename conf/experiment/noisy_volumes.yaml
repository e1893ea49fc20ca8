# @package _global_
# The same for volumes and time series.
defaults:
  - noisy
  - _self_
dataset:
  vectors: cubes
