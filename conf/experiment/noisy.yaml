# @package _global_
# A run on noisy images alone, as `clsgd denoise --learn` makes it.
defaults:
  - override /dataset: images
dataset:
  noise_sigma: auto
evaluation:
  baselines: false
