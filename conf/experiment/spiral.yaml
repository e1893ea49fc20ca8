# @package _global_
# CL-SGD from random weights on Sobol grids, with the posterior mean.
defaults:
  - override /network: relu
  - override /sampler: sobol
  - override /dataset: spiral
  - override /recipe: paper

batch:
  frequencies: 512
optimizer:
  learning_rate: 3e-3
  matrix_rate: 0.01
trainer:
  max_steps: 1200
