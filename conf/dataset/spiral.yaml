# @package _global_
# The paper's spiral, which the paper's method learns unless another recipe is named.
defaults:
  - override /frequencies: multiscale
dataset:
  _target_: clsgd_lightning.signals.SpiralDataset
  points: auto
  test_points: auto
recipe: paper
sketch:
  size: 2000
mixture:
  components: 32
  steps: 1500
evaluation:
  sigmas: [0.15, 0.2]
