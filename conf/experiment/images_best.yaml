# @package _global_
# A larger sketch and network, scored at the best quality.
defaults:
  - override /dataset: images
  - override /recipe: correction
dataset:
  patch_size: 8
  patches: 2000000
sketch:
  size: 120000
mixture:
  components: 96
  steps: 2500
  learning_rate: 0.012
network:
  widths: [384, 192, 128]
warm_start:
  steps: 5000
denoiser:
  quality: best
evaluation:
  sigmas: [25/255]
