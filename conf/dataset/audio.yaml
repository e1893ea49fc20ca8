# @package _global_
dataset:
  _target_: clsgd_lightning.signals.AudioDataset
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
