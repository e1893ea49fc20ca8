"""Deblurring, inpainting and upscaling with a denoising prior, by plug-and-play ADMM."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of, rounded
from clsgd_lightning.formats.images.picture import picture_of
from clsgd_lightning.formats.levels import require_pixels
from clsgd_lightning.noise.estimate import distinct_channels
from clsgd_lightning.noise.invalid_pixels import contrast_of, invalid_pixels, without_outliers
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.restoration.image.patches import patch_pass
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.inverse.operators import (
    Masking,
    Operator,
    blur_operator,
    downscale_operator,
    mask_operator,
)
from clsgd_lightning.restoration.noise_choice import Noise, checked_noise, noise_of

log = logging.getLogger(__name__)
_ITERATIONS = dict(zip(QUALITY_NAMES, (6, 12, 24), strict=True))
_LEAST_NOISE = 0.0025  # of the contrast, about what 8 bits leave; it keeps the data step well conditioned


@dataclass(frozen=True)
class Schedule:
    """The denoiser's σ falls from `start` to `end` times the contrast. `weight` is the prior's against the data."""

    start: float
    end: float
    weight: float


_DEBLURRING = Schedule(0.2, 0.06, 0.55)
_INPAINTING = Schedule(0.16, 0.05, 0.6)
_UPSCALING = Schedule(0.16, 0.04, 0.4)
_RELAXATION = 1.4  # so few iterations need long steps


def _data_step(
    operator: Operator, y: np.ndarray, weights: np.ndarray, anchor: np.ndarray, pull: float, start: np.ndarray
) -> np.ndarray:
    """argmin Σ weights·(Ax − y)² + pull·‖x − anchor‖²."""
    right = operator.adjoint(weights * y) + pull * anchor
    if isinstance(operator, Masking):  # the system is diagonal
        return right / (operator.adjoint(weights) + np.float32(pull))

    def normal(flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(anchor.shape)
        return (operator.adjoint(weights * operator.forward(x)) + pull * x).ravel()

    system = LinearOperator((anchor.size, anchor.size), normal, dtype=np.float32)
    return cg(system, right.ravel(), start.ravel(), rtol=1e-5, maxiter=12)[0].reshape(anchor.shape)


def restore_plane(
    y: np.ndarray, operator: Operator, prior: Prior, sigmas: np.ndarray, quality: str, progress: Progress | None = None
) -> np.ndarray:
    """y = Ax + noise, a float32 plane in the prior's units → the visible part of x.

    sigmas (H, W): each pixel's noise, infinite where it holds nothing.
    """
    schedule = _INPAINTING if isinstance(operator, Masking) else _UPSCALING if operator.loses_pixels else _DEBLURRING
    iterations = _ITERATIONS[quality]
    if prior.layout.kind == "cubes":
        raise UserError(f"Restoring works plane by plane, and this prior is for {prior.layout}.")
    stride = quality_named("default").stride(prior)
    start, end, least = (share * prior.estimator.contrast for share in (schedule.start, schedule.end, _LEAST_NOISE))
    sigma = max(float(np.median(sigmas[np.isfinite(sigmas)])), least)
    weights = np.square(sigma / np.maximum(sigmas, max(sigma / 3, least)), dtype=np.float32)
    solved = z = operator.first_guess(y)
    dual = np.zeros_like(z)
    levels = np.geomspace(max(start, 2 * sigma), max(end, sigma), iterations).tolist()
    for step, level in enumerate(levels):
        solved = _data_step(operator, y, weights, z - dual, schedule.weight * (sigma / level) ** 2, solved)
        x = z + _RELAXATION * (solved - z)
        z = patch_pass(torch.from_numpy(x + dual).to(prior.device), prior, level, stride, step).cpu().numpy()
        dual += x - z
        if progress:
            progress(1 / iterations)
    if isinstance(operator, Masking):
        z = np.where(operator.known & (sigmas == 0), y, z)
    return operator.visible(z)


def operator_for(
    pixels: np.ndarray, blur: np.ndarray | float | None, mask: np.ndarray | None, upscale: int | None
) -> Operator:
    shape = pixels.shape[:2]
    if sum(choice is not None for choice in (blur, mask, upscale)) != 1:
        raise UserError("Give exactly one of blur, mask and upscale.")
    if upscale is not None:
        operator = downscale_operator(upscale)
        require_pixels("The upscaled image", shape[0] * shape[1] * operator.stride**2)
        return operator
    return mask_operator(mask, shape) if mask is not None else blur_operator(0 if blur is None else blur, pixels)


def _plane_variances(image: np.ndarray, model: NoiseModel, basis: np.ndarray) -> np.ndarray:
    """(planes, H, W) for an image (C, H, W). Correlated noise counts as white noise of its strongest frequencies."""
    channels = [
        c.variance(uniform_filter(x, 5)) * np.ones_like(x) for c, x in zip(model.level_functions, image, strict=True)
    ]
    levels = np.array([spectrum.peak**2 for spectrum in model.spectra])
    return np.tensordot(basis**2, channels, 1) * levels[:, None, None]


def restore_pixels(
    pixels: np.ndarray,
    operator: Operator,
    prior: Prior,
    sigma: float | None,
    quality: str,
    colour: bool = True,
    progress: Progress | None = None,
    noise: NoiseModel | str = "auto",
    missing: np.ndarray | None = None,
) -> np.ndarray:
    """Pixels (H, W, C) of any type, without alpha. NaN, no-data and hot pixels are left out, and put back."""
    own = pixels if isinstance(noise, NoiseModel) and len(noise.level_functions) > 1 else distinct_channels(pixels)
    lost = ~operator.known if isinstance(operator, Masking) else np.zeros(pixels.shape[:2], bool)
    image = np.stack([without_outliers(np.where(lost, np.nan, x)) for x in np.moveaxis(own, 2, 0).astype(float)])
    if missing is not None:
        image[np.moveaxis(missing, 2, 0)[: len(image)]] = np.nan
    unknown = np.isnan(image)
    if (blind := unknown.any(axis=0)).all():
        raise UserError("The image has no pixel to restore from.")
    model = noise_of(own, invalid_pixels(own) | unknown, prior, sigma, noise, colour)
    if sigma is None:
        log.info("Found %s.", model)
    centres = np.nanmedian(image, axis=(1, 2), keepdims=True)
    unit = float(np.nanmax(np.abs(image - centres))) or 1.0  # only to fit float32
    image = np.stack([filled(x, ~gaps) for x, gaps in zip((image - centres) / unit, unknown, strict=True)])
    basis = model.basis
    planes, deviations = np.tensordot(basis, image, 1), np.sqrt(_plane_variances(image * unit + centres, model, basis))
    restored = []
    for index, (plane, deviation) in enumerate(zip(planes, deviations / unit, strict=True)):
        is_chroma, level = model.colour and index in (1, 2), float(np.median(deviation))
        contrast = contrast_of(planes[0], level) / 3**0.5 if is_chroma else contrast_of(plane, level)
        gain = prior.estimator.contrast / (contrast or 1.0)
        sigmas, share = np.where(blind, np.inf, deviation * gain), part_of(progress, 1 / len(planes))
        restored.append(restore_plane(plane * np.float32(gain), operator, prior, sigmas, quality, share) / gain)
    result = rounded(np.moveaxis(np.tensordot(basis.T, restored, 1).astype(float) * unit + centres, 0, 2), own.dtype)
    factor = result.shape[0] // own.shape[0]
    np.copyto(result, enlarged(own, factor), where=enlarged(np.moveaxis(unknown & ~lost, 0, 2), factor))
    return result if own is pixels else result.repeat(pixels.shape[2], axis=2)


def restore(
    observed: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    blur: np.ndarray | Tensor | float | None = None,
    mask: np.ndarray | Tensor | None = None,
    upscale: int | None = None,
    noise: Noise = "auto",
    quality: str | None = None,
    channel_axis: int | None = -1,
) -> Signal:
    """Undoes one degradation of an image (H, W) or (H, W, C). The other arguments are as for `denoise`.

    blur: a kernel (h, w), or a Gaussian's deviation in pixels.
    mask: (H, W), true or 1 where pixels are known.
    upscale: the factor by which the image was reduced.
    """
    prior = default_prior() if prior is None else prior
    if prior.layout.signal != "images":
        raise UserError(f"Restoring needs an image prior, and this one is for {prior.layout}.")
    quality_named(quality := quality or prior.estimator.quality)
    level = None if sigma is None else require_positive("sigma", sigma, allow_zero=True)
    array = as_array(observed)
    picture = replace(picture_of(array, None, channel_axis), mask=mask_of(observed))
    if len(frames := next(picture.sequences())) > 1 or array.ndim > 3:
        raise UserError(f"restore takes one image, (H, W) or (H, W, C), not a stack of shape {array.shape}.")
    pixels, colours = frames.read(0, 1)[0], len(picture.data_channels)
    kernel = blur if blur is None or isinstance(blur, int | float) else as_array(blur).astype(np.float64)
    operator = operator_for(pixels, kernel, None if mask is None else as_array(mask * 1), upscale)
    missing = frames.missing(0, pixels[None])
    missing = None if missing is None else missing[0, ..., :colours]
    model = checked_noise(noise, level)
    restored = restore_pixels(pixels[..., :colours], operator, prior, level, quality, noise=model, missing=missing)
    result = np.dstack([restored, enlarged(pixels[..., colours:], restored.shape[0] // pixels.shape[0])])
    return like(result[..., 0] if array.ndim == 2 else np.moveaxis(result, -1, channel_axis or 0), observed)


def enlarged(alpha: np.ndarray, factor: int) -> np.ndarray:
    """Alpha follows the image by repetition, which keeps its levels and its hard edges."""
    return alpha.repeat(factor, axis=0).repeat(factor, axis=1)
