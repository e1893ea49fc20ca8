# @package _global_
dataset:
  _target_: clsgd_lightning.signals.TraceDataset
  path: null
  validation_path: null
  test_path: null
  hold_out: auto  # unless the sketch is private
  noise_sigma: 0
  axes: null      # T, TC or CT
  columns: null   # their names; by default, those that hold measurements
  encoding: null  # of text files
  rate: auto      # in Hz; a given sketch's, or the first file's
  channels: auto  # 1: each channel is a trace of its own
  taps: auto
  strides: auto
  windows: auto   # null: all
