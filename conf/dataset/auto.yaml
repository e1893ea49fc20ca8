# @package _global_
# That of a given sketch, array for a data frame or a table's file, or else images. Their files say what each setting means.
dataset:
  _target_: auto
  path: null
  validation_path: null
  test_path: null
  hold_out: auto
  noise_sigma: 0
  vectors: auto
  axes: auto
  patch_size: auto
  patches: auto
  scales: auto
  symmetric: auto
  channels: auto
  strides: auto
  types: auto
  categorical: auto
  decimal: auto
  header: auto
  encoding: auto
  columns: auto
  rate: auto
  taps: auto
  windows: auto
  frame_size: auto
  frames: auto
  clip: auto
  validation_clip: auto
  test_clip: auto
