"""`denoise`: arrays as users hold them, in and out."""

import logging
from dataclasses import replace

import numpy as np

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.errors import UserError, warn_of_doubts
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.formats.images.picture import picture_of
from clsgd_lightning.formats.levels import from_unit, require_pixels, to_unit
from clsgd_lightning.formats.tables.frames import is_frame
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.stacks import denoise_picture
from clsgd_lightning.restoration.noise_choice import Noise
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning as NoiseRangeWarning
from clsgd_lightning.restoration.options import Options, checked_options
from clsgd_lightning.restoration.points import denoise_points
from clsgd_lightning.restoration.vectors import TILE
from clsgd_lightning.signals.layout import table_of

log = logging.getLogger(__name__)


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
    """Removes noise from an image, a sound or points.

    Parameters
    ----------
    noisy
        An array or a tensor. It is an image, a sound (T,) or (T, C), or, for a prior of points, (n, d). Points may also
        be a data frame, whose columns are matched by name.
    prior
        By default the packaged one for images, and none for sounds.
    sigma
        The standard deviation of white noise, as a fraction of full scale for integers and in the array's own units for
        floats and points. Points need it.
    noise
        For images without `sigma`. "auto" estimates how the noise depends on brightness and frequency, and "white" only
        its level. A `NoiseModel`, or its file, is used as it is.
    strength
        1 removes the noise. Less removes only that share of it, so 0 gives back the input. More, up to 4, assumes that
        many times the noise.
    quality
        "fast", "default" or "best", for images. A prior has its own default.
    axes
        Of an image, such as "ZYX", "CYX" or "SCYX", where S counts independent samples. Correlated slices along Z or T
        are denoised together, and every channel is data.
    channel_axis
        Without `axes`, an image is (H, W), or has 1 to 4 channels along this axis, of which a second or fourth is
        alpha. With None it is a stack.
    rate
        Of a sound, in Hz. An audio prior's own by default.
    tile
        How many patches torch denoises at once. The CPU kernel has no need of it.
    progress
        Called with shares of the work that add up to 1.

    Returns
    -------
    array or tensor
        With the input's shape, type and device, and NaN where the input has.

    Examples
    --------
    >>> noisy = 0.5 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    >>> bool(denoise(noisy).std() < 0.02)
    True
    >>> np.array_equal(denoise(noisy, strength=0), noisy)
    True
    """
    options = checked_options(default_prior() if prior is None else prior, sigma, noise, strength, quality, tile)
    layout = options.prior.layout

    if is_frame(noisy):
        table = table_of(noisy, layout)
        return table.with_rows(denoise_points(table.all_rows(), options.prior, options.sigma, options.strength))
    array = as_array(noisy)
    mask = mask_of(noisy)
    if layout.signal == "points":
        points = array if mask is None else np.where(mask, np.nan, array)
        result = denoise_points(points, options.prior, options.sigma, options.strength)
    elif layout.signal == "audio" or rate is not None:
        result = _denoise_samples(array, mask, prior, options, rate, progress)
    else:
        if layout.kind == "cubes" and is_volume(array, channel_axis):
            channel_axis = None
        picture = replace(picture_of(array, axes, channel_axis), mask=mask)
        require_pixels("The image", picture.length("Y") * picture.length("X"))
        result, summary = denoise_picture(picture, options, progress)
        if sigma is None:
            log.info("Found %s.", summary)
        warn_of_doubts(summary.doubts)
        if summary.needs_floats:
            warn_of_doubts(["Rounding to whole numbers loses much of the result. Pass the image as floats."])
    return like(result, noisy)


def _denoise_samples(
    samples: np.ndarray,
    mask: np.ndarray | None,
    prior: Prior | None,
    options: Options,
    rate: int | None,
    progress: Progress | None,
) -> np.ndarray:
    from clsgd_lightning.restoration.audio.recordings import denoise_sound  # images need not wait for it

    if prior is not None and prior.layout.signal != "audio":
        raise UserError(f"rate is for sounds, and this prior is for {prior.layout}.")
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and samples.shape[1] > min(64, len(samples))):
        raise UserError(f"A sound is shaped (T,) or (T, C), not {samples.shape}.")
    waves = to_unit(samples)
    if mask is not None:
        waves = np.where(mask, np.nan, waves)
    result = denoise_sound(waves.reshape(len(waves), -1), prior, options.sigma, progress, options.strength, rate)
    result = result.reshape(samples.shape)
    if mask is not None:
        result = np.where(mask, 0, result)
    return from_unit(result, samples.dtype)
