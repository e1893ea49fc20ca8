# @package _global_
dataset:
  _target_: clsgd_lightning.signals.audio.AudioDataset
  path: null  # null: a synthesised plucked string
  validation_path: null
  test_path: null
  hold_out: auto  # unless the sketch is private
  noise_sigma: 0
  vectors: auto  # frames, or the paper's bands
  frame_size: auto
  frames: auto    # null: all
  rate: auto      # a given sketch's, or the first file's
  clip: null      # [first sample, end]
  validation_clip: null
  test_clip: null
prior:
  scale_invariant: true
  sigma_range: [0.01, 0.4]
mixture:
  components: 8
  scales: 3
  steps: 600
warm_start:
  steps: 600
batch:
  background: 0
evaluation:
  sigmas: [0.1]
