# @package _global_
dataset:
  _target_: clsgd_lightning.signals.images.ImageDataset
  path: null  # null: the photographs that ship with scikit-image
  validation_path: null
  test_path: null
  hold_out: auto  # unless the sketch is private
  noise_sigma: 0
  vectors: auto     # patches; pixels, for recipe=synthesis; or cubes, of volumes and time series
  axes: null        # such as ZYX, where the files do not say
  patch_size: auto  # 4 or 7, chosen on validation data; `clsgd sketch` takes 7, and cubes 4
  patches: auto     # null: all
  scales: auto      # also sketch the images at half size, and so on
  symmetric: auto
  channels: auto    # of pixels: 3 for colour
  strides: auto     # of pixels
prior:
  scale_invariant: true
  sigma_range: [2/255, 65/255]
mixture:
  components: auto
  scales: auto
batch:
  background: 0
evaluation:
  sigmas: [0.07]
