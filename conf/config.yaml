# A dataset's file adjusts these settings to its kind of signal, and an experiment overlays both.
defaults:
  - _self_
  - frequencies: multiscale
  - network: conditional
  - algorithm: naive
  - sampler: mixture
  - trainer: cpu
  - logger: wandb
  - callbacks: null
  - dataset: images
  - experiment: null
  - search: null
  - override hydra/job_logging: none

# The stages of a run:
#   mixture     the mixture alone
#   correction  mixture, CL-SGD on r in q·exp(−r), distillation
#   warm_start  mixture, the network taught it, CL-SGD on the network
#   scratch     the paper: CL-SGD from random weights
#   synthesis   an image fitted to the sketch, then a convolutional prior trained on it
#   direct      the same prior from the raw images: no sketch, and the ceiling
#   auto        correction, or for images synthesis if validation data prefers it
recipe: auto
seed: 0
# What a sweeper optimises: a path into metrics.json, such as fit.clsgd.sketch_error. auto, to be maximised, is the
# gain on validation data in dB, or without any the fit of the held-back frequencies in dB.
objective: auto
resume: null  # a run directory to continue
output: null  # the file that `clsgd sketch` writes

sketch:
  size: 10000  # m; a private sketch takes what suits its budget, unless this is typed
  seed: ${seed}
  file: null   # train on this sketch, instead of sketching the dataset
  like: null   # reuse this sketch's frequencies, so that the two can be merged
  cache: null  # null: the user's cache folder

privacy:  # of the sketch; docs/privacy.md
  epsilon: null  # null: an exact sketch
  delta: 1e-6
  bounds: null   # for tables: [LOW, HIGH], or such a pair for each column

prior:
  sigma_range: null  # [lowest, highest]; null: a third of the lowest evaluated σ to twice the highest
  scale_invariant: false  # whether the signal looks alike at any contrast, as images and sounds do

mixture:
  # auto, for points: by cross-validation on points that are fitted to the sketch.
  # For patches, with scales: 128 at one scale with means in few dimensions, or else 32 at three.
  components: 32
  scales: 1
  means: auto     # of patches and frames: true or false; auto: for patches up to 5×5
  widening: 0.01  # of their covariances, with means
  steps: 1500
  frequencies: 1024
  learning_rate: 0.02

correction:  # CL-SGD learns r in μ = q·exp(−r), where q is the mixture
  widths: [96, 96, 96]  # null means recipe=warm_start

warm_start:  # the network is taught the mixture, by score matching
  steps: 1500  # 0 means recipe=scratch
  points: 1024
  learning_rate: 3e-3
  matrix_rate: 0.02

distillation:  # the same for the corrected mixture
  steps: ${warm_start.steps}
  points: ${warm_start.points}
  learning_rate: ${warm_start.learning_rate}
  matrix_rate: ${warm_start.matrix_rate}

synthesis:  # CL-SGD on the pixels of an image
  steps: 1800
  side: 192
  frequencies: 96      # fitted at each step
  learning_rate: 0.25  # as a share of the range of the pixels
  estimator: unbiased  # or naive; algorithm= sets it too
  every: 2             # the gradient comes from one row of patches in so many

score_matching:  # of the convolutional prior
  steps: 2000
  crops: 4
  crop_side: 32
  learning_rate: 0.03
  matrix_rate: 0.02  # twice this learns no better, and can collapse on smooth images

batch:
  points: 1024         # P, over all ranks
  frequencies: 2048    # fitted at each step; null: all
  background: 0.1      # for sampler=mixture: the share of points from one broad Gaussian
  points_per_axis: 20  # for algorithm=grid

optimizer:  # of CL-SGD
  learning_rate: 5e-3
  matrix_rate: null  # Muon's rate for weight matrices; null: Adam for all

# +optimizer._target_=torch.optim.AdamW takes another optimiser, with its arguments beside it.
scheduler: {}  # of CL-SGD, by +scheduler._target_, stepped at every step; empty: a warm-up, then a cosine

callbacks: {}  # +callbacks.NAME._target_=…, for every stage

trainer:  # and any argument of Lightning's Trainer, as +trainer.NAME=…
  max_steps: 400  # of CL-SGD
  precision: 32-true
  checkpoint_seconds: 60
  timeout_seconds: 1800  # how long a rank waits for the others
  progress: true

denoiser:
  method: auto     # posterior, variational; auto takes the posterior mean where it can
  strength: null   # a number, or "tuned" on validation data; null tunes λ and leaves the posterior mean alone
  quality: default  # fast, default or best, for images
  whiten_bands: true  # the variational data term knows that noise in audio bands is correlated; false is the paper's

evaluation:
  sigmas: null  # null, for points: 0.3 and 0.4 of the data's standard deviation
  baselines: true

hydra:
  job:
    name: clsgd
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
