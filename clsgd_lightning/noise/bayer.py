"""The noise of a Bayer mosaic. Each of its planes is aliased, so that its detail passes for noise; the whole is not."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from clsgd_lightning.noise.estimate import estimate_from_tiles
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import phases_of
from clsgd_lightning.noise.tiles import sample_tiles

_WIDTH = 1.2  # in periods; a narrower pattern follows the colours better, and takes more of the noise with it
_NOISE_LEFT = 0.94  # of σ, at the finest frequencies, once such a pattern is gone


def bayer_pattern(plane: np.ndarray, width: float) -> np.ndarray:
    """What the colours add to the brightness of a float mosaic (H, W), smoothed over `width` periods."""
    brightness = plane
    for axis in (0, 1):
        brightness = ndimage.convolve1d(brightness, [0.25, 0.5, 0.25], axis, mode="mirror")
    pattern = plane - brightness
    for phase in phases_of(2):
        pattern[phase] = ndimage.gaussian_filter(pattern[phase], width)
    return pattern


def noise_of_bayer(plane: np.ndarray, invalid: np.ndarray, integers: bool) -> NoiseModel:
    """A sensor's noise is white. Its variance is linear in the light, so the brightness's holds for each colour."""
    tiles = sample_tiles((plane - bayer_pattern(plane, _WIDTH))[..., None], invalid=invalid[None])
    model = estimate_from_tiles(tiles, False, integers)
    function = model.level_functions[0]
    if not model.spectra[0].is_white or len(function.levels) > 2:
        model = estimate_from_tiles(tiles, False, integers, white=True)
    return replace(model, spectra=(model.spectra[0].scaled(1 / _NOISE_LEFT),))
