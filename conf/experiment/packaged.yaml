# @package _global_
# The prior that ships in the package. scripts/build_default_prior runs this.
defaults:
  - override /dataset: images
  - override /recipe: warm_start

dataset:
  patch_size: 7
  patches: 1000000
sketch:
  size: 50000
mixture:
  components: 48
  learning_rate: 0.012
warm_start:
  steps: 3000
trainer:
  max_steps: 200
