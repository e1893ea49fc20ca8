"""A photograph that the packaged prior has not seen, with noise and without."""

import sys

import numpy as np
from PIL import Image
from skimage import data

from clsgd_lightning import denoise
from clsgd_lightning.reporting.metrics import add_noise

noisy = add_noise(data.chelsea()[30:270, 50:430] / 255, 25 / 255)
pair = np.hstack([noisy, np.ones((len(noisy), 6, 3)), denoise(noisy)])
Image.fromarray(np.uint8(np.rint(255 * pair.clip(0, 1)))).save(sys.argv[1], quality=92, subsampling=0)
