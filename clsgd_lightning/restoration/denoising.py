"""`denoise`: arrays as users hold them, in and out."""

import logging
import math
import warnings
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.images import Quality, colour_basis, denoise_channels, gain_into_range, quality_named
from clsgd_lightning.restoration.patches import TILE, Progress
from clsgd_lightning.restoration.vectors import vector_denoiser
from clsgd_lightning.signals.levels import exposure_gain, from_unit, full_scale, require_pixels, to_unit
from clsgd_lightning.signals.noise import estimate_chroma_noise, estimate_image_noise, estimate_sound_noise

log = logging.getLogger(__name__)
Signal = TypeVar("Signal", np.ndarray, Tensor)
_NO_NOISE = 0.4 / 255  # little more than rounding to 8 bits leaves
_FURTHEST_BEYOND_RANGE = 2.5


class NoiseRangeWarning(UserWarning):
    """σ is outside the range that the prior was trained for."""


def as_array(signal: np.ndarray | Tensor) -> np.ndarray:
    if isinstance(signal, Tensor):
        signal = signal.detach().cpu()
        signal = (signal.float() if signal.dtype == torch.bfloat16 else signal).numpy()
    array = np.asarray(signal)
    if array.dtype.kind not in "uif" or not array.size:
        raise UserError(f"The signal must hold real numbers; this one is {array.dtype} of shape {array.shape}.")
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise UserError("The signal holds NaN or infinity. Fill those values first.")
    return array


def like(result: np.ndarray, signal: Signal) -> Signal:
    if isinstance(signal, Tensor):
        return torch.from_numpy(np.ascontiguousarray(result)).to(signal.device, signal.dtype)
    return result


def denoise(
    noisy: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    quality: str | None = None,
    channel_axis: int = -1,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Signal:
    """Removes white Gaussian noise. The result has the input's shape, type and device.

    noisy: for an image prior, (H, W) or (H, W, C) with 1 to 4 channels along `channel_axis`, where
        a second or fourth channel is alpha; for an audio prior, (T,) or (T, C) at the prior's rate;
        for a prior of points, (n, d).
    prior: the packaged image prior by default.
    sigma: the noise's standard deviation, as a fraction of full scale for integers and in the
        array's own units for floats and points. It is estimated by default, except for points.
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
    if prior.layout.signal == "points":
        return like(denoise_points(array, prior, level), noisy)
    if prior.layout.signal == "audio":
        if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > min(64, len(array))):
            raise UserError(f"This prior is for {prior.layout}, shaped (T,) or (T, C), not {array.shape}.")
        samples = denoise_sound(to_unit(array).reshape(len(array), -1), prior, level, progress)
        return like(from_unit(samples, array.dtype).reshape(array.shape), noisy)
    pixels, colours = image_channels(array, channel_axis)
    result = pixels.copy()
    result[..., :colours] = denoise_pixels(pixels[..., :colours], prior, level, settings, tile=tile, progress=progress)
    return like(result[..., 0] if array.ndim == 2 else np.moveaxis(result, -1, channel_axis), noisy)


def image_channels(array: np.ndarray, channel_axis: int) -> tuple[np.ndarray, int]:
    """The image as (H, W, C), and how many channels come before alpha."""
    pixels = np.moveaxis(array, channel_axis, -1) if array.ndim == 3 else array[..., None]
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise UserError(
            f"An image is (H, W), or (H, W, C) with up to 4 channels, not {array.shape}. "
            "For (C, H, W) pass channel_axis=0; sounds and points need a prior of their own."
        )
    return pixels, 3 if pixels.shape[2] >= 3 else 1


def check_sigma(prior: Prior, sigma: float, gain: float, estimated: bool = False, allow_less: bool = False) -> None:
    """Warns when σ·gain is outside the prior's range, and refuses it far above."""
    if prior.sigma_range is None:
        return
    low, high = (end / gain for end in prior.sigma_range)
    if (estimated or allow_less or 0.999 * low <= sigma) and sigma <= 1.001 * high:
        return
    message = f"σ = {sigma:.4g} is outside the prior's range, which is {low:.4g} to {high:.4g} for this input."
    points = prior.layout.signal == "points"
    if points and not low / _FURTHEST_BEYOND_RANGE <= sigma <= high * _FURTHEST_BEYOND_RANGE:
        raise UserError(f"{message} Train a prior with a wider prior.sigma_range.")
    if sigma > high * _FURTHEST_BEYOND_RANGE and not estimated:
        hint = f" σ is a fraction of full scale: did you mean {sigma:g}/{255 if sigma <= 255 else 65535}?"
        raise UserError(message + (hint if sigma >= 1 and prior.layout.signal == "images" else " Give a smaller σ."))
    effect = "The result may be poor." if points else "The signal is rescaled to fit, which may cost quality."
    warnings.warn(f"{message} {effect}", NoiseRangeWarning, stacklevel=4)


def sigma_of_full_scale(sigma: float, plane: np.ndarray, dtype: np.dtype, gain: float) -> float:
    """For 12-bit data in a 16-bit file, σ may be meant as a fraction of either. The noise itself tells which."""
    if dtype.kind == "f" or gain == 1 or not 0 < sigma < 1 or min(plane.shape) < 8:
        return sigma
    if sigma <= estimate_image_noise(plane) * math.sqrt(gain):
        return sigma
    top = round(full_scale(dtype) / gain)
    message = f"σ = {sigma:.4g} of full scale is far above this image's noise, so it is taken as a fraction of {top}."
    warnings.warn(message, NoiseRangeWarning, stacklevel=4)
    return sigma / gain


def denoise_pixels(
    pixels: np.ndarray,
    prior: Prior,
    sigma: float | None,
    quality: Quality,
    colour: bool = True,
    tile: int = TILE,
    progress: Progress | None = None,
) -> np.ndarray:
    """Pixels (H, W, C) of any type, without alpha. Unless they are a `colour`, channels are kept apart."""
    require_pixels("The image", pixels.shape[0] * pixels.shape[1])
    image = np.ascontiguousarray(to_unit(pixels))
    gain = exposure_gain(image, pixels.dtype)
    basis = colour_basis(pixels.shape[2]) if colour else torch.eye(pixels.shape[2])
    if sigma is None:
        sigmas: list[float] = []
        for direction in basis.numpy():
            plane = image @ direction.astype(image.dtype)
            is_chroma = (direction < -0.1).any()
            sigmas.append(estimate_chroma_noise(plane, sigmas[0]) if is_chroma else estimate_image_noise(plane))
        del plane
        sigmas = [level if level * gain > _NO_NOISE else 0.0 for level in sigmas]
        overall = math.sqrt(np.mean(np.square(sigmas)))
        log.info("Estimated σ = %.4g (%.3g/255)%s", overall, 255 * overall, "" if overall else ": nothing to remove.")
    else:
        overall = sigma_of_full_scale(sigma, image[..., 0], pixels.dtype, gain)
        sigmas = [overall] * len(basis)
    if overall == 0:
        return pixels.copy()
    if gain > 1 and prior.sigma_range:  # a dark image is not brightened beyond what its noise allows
        gain = max(1.0, min(gain, prior.sigma_range[1] / overall))
    check_sigma(prior, overall, gain, estimated=sigma is None)
    image *= gain
    denoise_channels(torch.from_numpy(image), prior, [level * gain for level in sigmas], basis, quality, tile, progress)
    image /= gain
    return from_unit(image, pixels.dtype)


def denoise_sound(
    samples: np.ndarray, prior: Prior, sigma: float | None, progress: Progress | None = None
) -> np.ndarray:
    """Samples (T, C) as fractions of full scale. Each channel is brought to the prior's level and back."""
    from clsgd_lightning.restoration.sounds import denoise_waveform  # SciPy's filters are slow to import

    result = samples.copy()
    tick = None if progress is None else lambda done: progress(done / samples.shape[1])
    for channel, wave in enumerate(samples.T):
        level = estimate_sound_noise(wave) if sigma is None else sigma
        if sigma is None:
            log.info("Estimated σ = %.4g in channel %d", level, channel + 1)
        centred = wave - wave.mean()
        if level < 1e-7 or not centred.any():
            continue
        gain = 1 / max(float(np.abs(centred).max()) - 2 * level, 2 * level)  # priors learn from peaks of 1
        check_sigma(prior, level, gain if level < 1 else 1.0, estimated=sigma is None)
        gain *= gain_into_range(prior, level * gain)
        scaled = torch.from_numpy(centred * gain).to(prior.device, torch.float32)
        result[:, channel] += denoise_waveform(scaled, prior, level * gain, tick).sub_(scaled).cpu().numpy() / gain
    return result


def denoise_points(points: np.ndarray, prior: Prior, sigma: float | None) -> np.ndarray:
    """Points (n, d) in the units that the prior was learned in. Integers come back as floats."""
    layout = prior.layout
    if points.ndim != 2 or points.shape[1] != layout.dimension:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.dimension}), not {points.shape}.")
    if sigma is None:
        raise UserError("The noise on points cannot be estimated. Give sigma (--sigma), in the points' own units.")
    dtype = points.dtype if points.dtype.kind == "f" else np.float64
    if sigma == 0:
        return points.astype(dtype)
    check_sigma(prior, sigma, 1 / layout.unit)
    denoiser = vector_denoiser(prior, sigma / layout.unit)
    with torch.no_grad():
        tiles = [denoiser(tile.to(prior.device)) for tile in layout.to_vectors(points).split(4 * TILE)]
    return layout.to_points(torch.cat(tiles)).astype(dtype)
