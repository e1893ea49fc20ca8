"""What denoising and restoring both need to know of an image before they start."""

from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.estimate import distinct_channels
from clsgd_lightning.noise.invalid_pixels import invalid_pixels
from clsgd_lightning.noise.model import NoiseModel


class PreparedImage(NamedTuple):
    """pixels (H, W, C): the distinct channels. `missing` (C, H, W) is what the file marks among the `invalid`."""

    pixels: np.ndarray
    invalid: np.ndarray
    missing: np.ndarray | None
    channels: int

    def with_all_channels(self, result: np.ndarray) -> np.ndarray:
        """Grey that was saved as RGB becomes RGB again."""
        return result if result.shape[2] == self.channels else result.repeat(self.channels, axis=2)


def prepare(pixels: np.ndarray, noise: NoiseModel | str, missing: np.ndarray | None) -> PreparedImage:
    """Pixels and `missing` are (H, W, C), without alpha."""
    is_colour_model = isinstance(noise, NoiseModel) and len(noise.level_functions) > 1
    distinct = pixels if is_colour_model else distinct_channels(pixels)
    invalid = invalid_pixels(distinct)
    if missing is not None:
        missing = np.moveaxis(missing, 2, 0)
        if len(invalid) == 1:
            missing = np.asarray(missing.any(axis=0, keepdims=True))
        invalid |= missing
    return PreparedImage(distinct, invalid, missing, pixels.shape[2])
