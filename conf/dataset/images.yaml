# @package _global_
dataset:
  _target_: clsgd_lightning.signals.ImageDataset
  path: null  # null: the photographs that ship with scikit-image
  validation_path: null
  test_path: null
  hold_out: auto  # unless the sketch is private
  noise_sigma: 0
  vectors: auto     # pixels; patches, for the recipes that begin with a mixture; or cubes, of volumes and time series
  axes: null        # such as ZYX, where the files do not say
  patch_size: auto  # by whether the images are line art
  patches: auto     # null: all
  scales: auto      # also sketch the images at half size, and so on
  symmetric: auto
  channels: auto    # of pixels: 3 for colour
  strides: auto     # of pixels
