"""`denoise`: arrays as users hold them, in and out."""

import logging
from dataclasses import replace

import numpy as np
import torch

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of
from clsgd_lightning.formats.images.picture import picture_of
from clsgd_lightning.formats.levels import from_unit, require_pixels, to_unit
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.restoration.options import Options
from clsgd_lightning.restoration.image.patches import TILE
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.image.stacks import Summary, denoise_picture
from clsgd_lightning.restoration.noise_choice import Noise, check_sigma, checked_noise
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning as NoiseRangeWarning
from clsgd_lightning.restoration.vectors import vector_denoiser

log = logging.getLogger(__name__)
_MOST_STRENGTH = 4




def denoise(
    noisy: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    noise: Noise = "auto",
    strength: float = 1.0,
    quality: str | None = None,
    axes: str | None = None,
    channel_axis: int | None = -1,
    rate: int | None = None,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Signal:
    """Removes noise. The result has the input's shape, type and device, and NaN where the input has.

    noisy: an image, a sound (T,) or (T, C), or, for a prior of points, (n, d).
    prior: by default the packaged one for images, and none for sounds.
    sigma: the standard deviation of white noise, as a fraction of full scale for integers and in the
        array's own units for floats and points. Points need it.
    noise: for images without `sigma`. "auto" estimates how the noise depends on brightness and frequency, "white"
        only its level. A result of `estimate_noise`, or its file, is used as it is.
    strength: 1 removes the noise; less keeps that much of the grain, and more assumes that much more noise.
    quality: "fast", "default" or "best", for images. A prior has its own default.
    axes: of an image, such as "ZYX", "CYX" or "SCYX", where S counts independent samples. Like slices along Z or T
        are denoised together, and every channel is data. Without it, an image is (H, W), or has 1 to 4 channels along
        `channel_axis`, of which a second or fourth is alpha; with `channel_axis=None` it is a stack.
    rate: of a sound, in Hz. An audio prior's own by default.
    tile: how many patches are denoised at once.
    progress: called with shares of the work that add up to 1.
    """
    array = as_array(noisy)
    options = checked_options(default_prior() if prior is None else prior, sigma, noise, strength, quality, tile)
    layout, mask = options.prior.layout, mask_of(noisy)
    if layout.signal == "points":
        array = array if mask is None else np.where(mask, np.nan, array)
        return like(denoise_points(array, options.prior, options.sigma, options.strength), noisy)
    if layout.signal == "audio" or rate is not None:
        if prior is not None and layout.signal != "audio":
            raise UserError(f"rate is for sounds, and this prior is for {layout}.")
        if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > min(64, len(array))):
            raise UserError(f"A sound is shaped (T,) or (T, C), not {array.shape}.")
        waves = to_unit(array) if mask is None else np.where(mask, np.nan, to_unit(array))
        samples = denoise_sound(waves.reshape(len(array), -1), prior, options.sigma, progress, options.strength, rate)
        samples = samples.reshape(array.shape) if mask is None else np.where(mask, 0, samples.reshape(array.shape))
        return like(from_unit(samples, array.dtype), noisy)
    is_volume = layout.kind == "cubes" and array.ndim == 3 and array.shape[channel_axis or 0] > 4
    picture = replace(picture_of(array, axes, None if is_volume else channel_axis), mask=mask)
    require_pixels("The image", picture.length("Y") * picture.length("X"))
    denoise_picture(picture, result := np.empty(array.shape, array.dtype), options, progress, summary := Summary())
    if sigma is None:
        log.info("Found %s.", summary)
    return like(result, noisy)


def denoise_sound(
    samples: np.ndarray,
    prior: Prior | None,
    sigma: float | None,
    progress: Progress | None = None,
    strength: float = 1.0,
    rate: int | None = None,
) -> np.ndarray:
    """Samples (T, C) as fractions of full scale."""
    from clsgd_lightning.restoration.audio.recordings import SoundDenoiser  # images need not wait for it

    rate = require_count("rate", prior.layout.rate if prior and rate is None else rate, 1000, 768_000)
    denoiser = SoundDenoiser(rate, prior, sigma, strength)
    result = denoiser.whole(samples, progress)
    if sigma is None:
        log.info("Found %s.", "; ".join(denoiser.found) or "no noise")
    return result


def denoise_points(points: np.ndarray, prior: Prior, sigma: float | None, strength: float = 1.0) -> np.ndarray:
    """Points (n, d) in the units that the prior was learned in. Integers come back as floats; NaN rows stay."""
    layout = prior.layout
    if points.ndim != 2 or points.shape[1] != layout.dimension:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.dimension}), not {points.shape}.")
    if sigma is None:
        raise UserError("The noise on points cannot be estimated. Give sigma (--sigma), in the points' own units.")
    dtype = points.dtype if points.dtype.kind == "f" else np.float64
    if sigma == 0:
        return points.astype(dtype)
    check_sigma(prior, sigma, 1 / layout.unit)
    denoiser = vector_denoiser(prior, max(1.0, strength) * sigma / layout.unit)
    result, whole = points.astype(dtype), np.isfinite(points).all(axis=1)
    if whole.any():
        vectors = layout.to_vectors(points[whole])
        with torch.no_grad():
            estimates = torch.cat([denoiser(tile.to(prior.device)).cpu() for tile in vectors.split(4 * TILE)])
        result[whole] = layout.to_points(vectors.lerp(estimates, min(1.0, strength)))
    return result
