"""Two pictures that the packaged prior has not seen, before and after: one with its own noise, one with noise added."""

import sys

import numpy as np
from PIL import Image
from skimage import data

from clsgd_lightning import denoise
from clsgd_lightning.evaluation.metrics import add_noise

sky, cat = data.hubble_deep_field(), add_noise(data.chelsea()[30:270, 50:450] / 255, 25 / 255)
faint = [(image[330:450, 420:620] / 110).repeat(2, axis=0).repeat(2, axis=1) for image in (sky, denoise(sky))]
rows = [np.hstack([before, np.ones((240, 6, 3)), after]) for before, after in (faint, (cat, denoise(cat)))]
picture = np.vstack([rows[0], np.ones((6, 806, 3)), rows[1]])
Image.fromarray(np.uint8(np.rint(255 * picture.clip(0, 1)))).save(sys.argv[1], quality=92, subsampling=0)
