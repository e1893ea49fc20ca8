# @package _global_
dataset:
  _target_: clsgd_lightning.signals.spiral.SpiralDataset
  points: auto
  test_points: auto
sketch:
  size: 2000
evaluation:
  sigmas: [0.15, 0.2]
