"""`denoise`: arrays as users hold them, in and out."""

import logging

import numpy as np
import torch

from clsgd_lightning.arrays import Signal, as_array, image_channels, like
from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.levels import from_unit, to_unit
from clsgd_lightning.noise.sounds import clicks, estimate_sound_noise
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.grids import Progress, part_of
from clsgd_lightning.restoration.noise_choice import Noise, check_sigma, checked_noise
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning as NoiseRangeWarning
from clsgd_lightning.restoration.patches import TILE, gain_into_range
from clsgd_lightning.restoration.pixels import denoise_pixels
from clsgd_lightning.restoration.qualities import quality_named
from clsgd_lightning.restoration.vectors import vector_denoiser

log = logging.getLogger(__name__)
_MOST_STRENGTH = 4


def checked_strength(strength: float | str) -> float:
    if (value := require_positive("strength", strength, allow_zero=True)) > _MOST_STRENGTH:
        raise UserError(f"strength must be at most {_MOST_STRENGTH}, not {value:g}. 1 removes the noise found.")
    return value


def denoise(
    noisy: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    noise: Noise = "auto",
    strength: float = 1.0,
    quality: str | None = None,
    channel_axis: int | None = -1,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Signal:
    """Removes noise. The result has the input's shape, type and device, and NaN where the input has.

    noisy: for an image prior, (H, W) or (H, W, C) with 1 to 4 channels along `channel_axis`, where
        a second or fourth channel is alpha; for an audio prior, (T,) or (T, C) at the prior's rate;
        for a prior of points, (n, d).
    prior: the packaged image prior by default.
    sigma: the standard deviation of white noise, as a fraction of full scale for integers and in the
        array's own units for floats and points. Points need it.
    noise: for images without `sigma`. "auto" estimates how the noise depends on brightness and frequency, "white"
        only its level. A result of `estimate_noise`, or its file, is used as it is.
    strength: 1 removes the noise; less keeps that much of the grain, and more assumes that much more noise.
    quality: "fast", "default" or "best", for images. A prior has its own default.
    tile: how many patches are denoised at once.
    progress: called with shares of the work that add up to 1.
    """
    prior = default_prior() if prior is None else prior
    array, settings, tile = (
        as_array(noisy),
        quality_named(quality or prior.estimator.quality),
        require_count("tile", tile),
    )
    level = None if sigma is None else require_positive("sigma", sigma, allow_zero=True)
    strength, noise = checked_strength(strength), checked_noise(noise, level)
    require_image_prior(prior, noise)
    if prior.layout.signal == "points":
        return like(denoise_points(array, prior, level, strength), noisy)
    if prior.layout.signal == "audio":
        if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > min(64, len(array))):
            raise UserError(f"This prior is for {prior.layout}, shaped (T,) or (T, C), not {array.shape}.")
        samples = denoise_sound(to_unit(array).reshape(len(array), -1), prior, level, progress, strength)
        return like(from_unit(samples, array.dtype).reshape(array.shape), noisy)
    pixels, colours = image_channels(array, channel_axis)
    result = pixels.copy()
    result[..., :colours], model = denoise_pixels(
        pixels[..., :colours], prior, level, settings, True, tile, progress, noise, strength
    )
    if level is None:
        log.info("Found %s.", model)
    return like(result[..., 0] if array.ndim == 2 else np.moveaxis(result, -1, channel_axis or 0), noisy)


def require_image_prior(prior: Prior, noise: Noise) -> None:
    if not isinstance(noise, str) and prior.layout.signal != "images":
        raise UserError(f"A noise model is for images, and this prior is for {prior.layout}.")


def denoise_sound(
    samples: np.ndarray, prior: Prior, sigma: float | None, progress: Progress | None = None, strength: float = 1.0
) -> np.ndarray:
    """Samples (T, C) as fractions of full scale. Each channel is brought to the prior's level and back."""
    from clsgd_lightning.restoration.sounds import denoise_waveform  # SciPy's filters are slow to import

    result = samples.copy()
    tick = part_of(progress, 1 / samples.shape[1])
    for channel, wave in enumerate(samples.T):
        centred = wave - np.median(np.nan_to_num(wave))
        if (held := clicks(centred)).all():
            continue
        centred[held] = np.interp(np.flatnonzero(held), np.flatnonzero(~held), centred[~held])
        centred -= centred.mean()
        level = estimate_sound_noise(centred) if sigma is None else sigma
        if sigma is None:
            log.info("Found white noise of σ = %.4g in channel %d.", level, channel + 1)
        if level <= 1e-7 * (peak := float(np.abs(centred).max())) or peak == 0:
            continue
        gain = 1 / max(peak - 2 * level, 2 * level)  # priors learn from peaks of 1
        check_sigma(prior, level, gain if level < max(1, peak) else 1.0, estimated=sigma is None)
        level *= max(1.0, strength)
        gain *= gain_into_range(prior, level * gain)
        scaled = torch.from_numpy(centred * gain).to(prior.device, torch.float32)
        change = denoise_waveform(scaled, prior, level * gain, tick).sub_(scaled).cpu().numpy() / gain
        result[~held, channel] += min(1.0, strength) * change[~held]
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
