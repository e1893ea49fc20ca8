# @package _global_
# Written by scripts/config_files.py. To change a default, change it in clsgd_lightning/schema.py.

sketch:
  size: auto  # m; what suits the data, or the budget; usually 10000
  seed: ${seed}
  file: null  # train on this sketch, instead of sketching the dataset
  like: null  # reuse this sketch's frequencies, so that the two can be merged
  cache: null  # null: the user's cache folder

privacy:  # Of the sketch; docs/privacy.md.
  epsilon: null  # null: an exact sketch
  delta: 1e-06
  bounds: null  # for tables: {age: [18, 90], sex: [f, m]}, or [LOW, HIGH], or a list of pairs

prior:
  sigma_range: null  # [lowest, highest]; null: a third of the lowest evaluated σ to twice the highest
  scale_invariant: false  # whether the signal looks alike at any contrast, as images and sounds do

mixture:
  components: 32  # auto: 128 with means, else 32; for points, cross_validated
  scales: 1  # auto: 1 with means, else 3
  means: auto  # of patches and frames; auto: for patches up to 5×5
  widening: 0.01  # of their covariances, with means
  steps: 1500
  frequencies: 1024
  learning_rate: 0.02

correction:  # CL-SGD learns r in μ = q·exp(−r), where q is the mixture.
  widths: [96, 96, 96]  # null implies recipe=warm_start

warm_start:  # The network is taught the mixture, by score matching.
  steps: 1500  # 0 implies recipe=scratch
  points: 1024
  learning_rate: 0.003
  matrix_rate: 0.02

distillation:  # The same for the corrected mixture. It follows `warm_start` unless it is set.
  steps: ${warm_start.steps}
  points: ${warm_start.points}
  learning_rate: ${warm_start.learning_rate}
  matrix_rate: ${warm_start.matrix_rate}

synthesis:  # CL-SGD on the samples of one signal.
  steps: ${trainer.max_steps}
  side: auto  # of the image; a trace has side² samples; usually 192
  frequencies: 96  # fitted at each step
  learning_rate: 0.25  # as a fraction of the range of the samples; less for a steep spectrum
  estimator: auto  # unbiased or naive, as `algorithm` is; usually unbiased
  every: 2  # the gradient comes from one row of patches in so many

score_matching:  # Of the convolutional prior.
  steps: auto  # usually 2000
  crops: auto  # usually 4
  crop_side: 32
  learning_rate: auto  # usually 0.03
  matrix_rate: auto  # a high one can collapse on smooth images; usually 0.02
  real_noise: true  # for images: also correlated and signal-dependent noise, and JPEG's
  pretrained: true  # for images: start from a packaged network, if its sizes are the same

autoregressive:  # The prior of a table.
  width: 64  # of the two hidden layers of each column's network

batch:
  points: 1024  # P, over all ranks
  frequencies: 2048  # fitted at each step; null: all
  background: 0.1  # for sampler=mixture: the fraction of points from one broad Gaussian
  points_per_axis: 20  # for algorithm=grid

optimizer:  # Of CL-SGD. +optimizer._target_=torch.optim.AdamW takes another, with its arguments beside it.
  learning_rate: auto  # usually 0.005
  matrix_rate: null  # Muon's rate for weight matrices; null: Adam for all

trainer:  # And any argument of Lightning's Trainer, as +trainer.NAME=…
  max_steps: auto  # of CL-SGD; usually 400
  precision: 32-true
  checkpoint_seconds: 60
  timeout_seconds: 1800  # how long a rank waits for the others
  progress: true

denoiser:
  method: auto  # or variational; posterior wherever it is tractable
  strength: null  # or "tuned" on validation data; null tunes λ alone
  quality: default  # fast, default or best, for images
  whiten_bands: true  # the data term knows that noise in audio bands is correlated

evaluation:
  sigmas: null  # null, for points: 0.3 and 0.4 of each column's standard deviation
  baselines: true
