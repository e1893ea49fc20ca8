# @package _global_
# Written by scripts/config_files.py. To change a default, change it in clsgd_lightning/schema.py.

sketch:
  size: auto  # usually 10000; m; what suits the data, or the budget
  seed: auto  # usually ${seed}
  min_count: auto  # usually 5; a word or a number that fewer of a table's rows have is not stored
  file: null  # train on this sketch, instead of sketching the dataset
  like: null  # reuse this sketch's frequencies, so that their moments add up
  cache: null  # null: the user's cache folder

privacy:  # The sketch's differential privacy; see docs/privacy.md.
  epsilon: null  # null: an exact sketch
  delta: 1e-06
  bounds: null  # for tables: {age: [18, 90], sex: [f, m]}, or [LOW, HIGH], or a list of pairs

prior:
  sigma_range: auto  # usually null; [lowest, highest]; null: a third of the lowest evaluated σ to twice the highest
  scale_invariant: auto  # usually false; whether the signal looks alike at any contrast, as images and sounds do

mixture:
  components: auto  # usually 32; for images, 128 with means; for tables, cross_validated
  scales: auto  # usually 1; for sounds and images without means, 3
  means: auto  # of patches and frames; true for patches up to 5×5
  widening: auto  # usually 0.01; of their covariances, with means
  steps: auto  # usually 1500
  frequencies: auto  # usually 1024
  learning_rate: auto  # usually 0.02

correction:  # CL-SGD learns r in μ = q·exp(−r), where q is the mixture.
  widths: auto  # usually [96, 96, 96]

warm_start:  # The network is taught the mixture, by score matching.
  steps: auto  # usually 1500
  points: auto  # usually 1024
  learning_rate: auto  # usually 0.003
  matrix_rate: auto  # usually 0.02

distillation:  # The same for the corrected mixture. It follows `warm_start` unless it is set.
  steps: auto  # usually ${warm_start.steps}
  points: auto  # usually ${warm_start.points}
  learning_rate: auto  # usually ${warm_start.learning_rate}
  matrix_rate: auto  # usually ${warm_start.matrix_rate}

synthesis:  # CL-SGD on the samples of one signal.
  steps: auto  # usually 1400; another name for trainer.max_steps
  side: auto  # usually 192; of the image; a trace has side² samples
  frequencies: auto  # usually 96; fitted at each step
  learning_rate: auto  # usually 0.25; another name for optimizer.learning_rate: a fraction of the samples' range
  every: auto  # usually 2; the gradient comes from one row of patches in so many

score_matching:  # The convolutional prior learns to denoise.
  steps: auto  # usually 2000
  crops: auto  # usually 4
  crop_side: auto  # usually 32
  learning_rate: auto  # usually 0.03
  matrix_rate: auto  # usually 0.02; a high one can collapse on smooth images
  caution: auto  # usually 1.0; a factor on both rates, where a packaged network learns from shaded or private images
  real_noise: auto  # usually true; for images: also correlated and signal-dependent noise, and JPEG's
  pretrained: auto  # usually true; for images: start from a packaged network, if its sizes are the same

autoregressive:  # The prior of a table.
  width: auto  # usually 64; of the two hidden layers of each column's network

batch:
  points: auto  # usually 1024; P, over all ranks
  frequencies: auto  # usually 2048; fitted at each step; null: all
  background: auto  # usually 0.1; for sampler=mixture: the fraction of points from one broad Gaussian
  points_per_axis: auto  # usually 20; for algorithm=grid

optimizer:  # CL-SGD's optimiser. +optimizer._target_=torch.optim.AdamW takes another, with its arguments beside it.
  learning_rate: auto  # usually 0.005
  matrix_rate: auto  # usually null; Muon's rate for weight matrices; null: Adam for all

trainer:  # These, and any other argument of Lightning's Trainer, as +trainer.NAME=…
  max_steps: auto  # usually 400; of CL-SGD
  precision: auto  # usually 32-true
  checkpoint_seconds: 60
  timeout_seconds: 1800  # how long a rank waits for the others
  progress: true

denoiser:
  method: auto  # or variational; posterior wherever it is tractable
  strength: auto  # usually null; or "tuned" on validation data; null tunes λ alone
  quality: auto  # usually default; fast, default or best, for images
  whiten_bands: auto  # usually true; the data term knows that noise in audio bands is correlated

evaluation:
  sigmas: auto  # usually null; null, for points: 0.3 and 0.4 of each column's standard deviation
  baselines: true
