# @package _global_
dataset:
  _target_: clsgd_lightning.signals.ArrayDataset
  path: null
  validation_path: null
  test_path: null
  hold_out: auto  # unless the sketch is private
  types: null  # such as {zip:words,ref:id}; the others are found
  categorical: []  # short for the type words
  noise_sigma: 0
  decimal: null  # point or comma; null: detected
  header: null   # true or false; null: detected
  encoding: null # such as shift_jis; null: Unicode, or Western text
