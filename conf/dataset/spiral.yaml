# @package _global_
dataset:
  _target_: clsgd_lightning.signals.spiral.SpiralDataset
  points: 1000000
  test_points: 5000
sketch:
  size: 2000
evaluation:
  sigmas: [0.15, 0.2]
