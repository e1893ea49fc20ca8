# @package _global_
# A short run on noisy images alone, as `clsgd denoise --learn` makes it.
defaults:
  - override /dataset: images
dataset:
  noise_sigma: auto
mixture:
  steps: auto
warm_start:
  steps: auto
mixture_route:
  dataset:
    patches: 600000
    scales: 4
  sketch:
    size: 16000
  mixture:
    steps: 700
  network:
    widths: [192, 96, 96]
  warm_start:
    steps: 900
  trainer:
    max_steps: 150
evaluation:
  baselines: false
