# @package _global_
# The paper's sizes, network, uniform grids and variational denoiser. docs/paper.md lists the departures.
defaults:
  - override /frequencies: folded_gaussian
  - override /network: relu
  - override /sampler: uniform
  - override /dataset: spiral
  - override /recipe: paper

denoiser:
  method: variational
frequencies:
  spread: 6
sketch:
  size: 500
batch:
  points: ${oc.select:paper_points.${oc.select:algorithm.second_grid,none},1600}
  frequencies: null
  points_per_axis: 30
paper_points:
  fresh: 1000  # algorithm=unbiased
  previous: 1000
optimizer:
  learning_rate: 3e-3
trainer:
  max_steps: 1500
