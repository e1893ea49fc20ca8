# @package _global_
# A run on noisy images alone, as `clsgd denoise --learn` makes it. A synthesis would take real noise for texture.
defaults:
  - override /dataset: images
  - override /recipe: warm_start
dataset:
  noise_sigma: auto
  patch_size: 4  # noise leaves too little to learn larger ones from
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
