"""Deblurring, inpainting and upscaling of images as users hold them."""

import logging
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of, rounded
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import planes_in
from clsgd_lightning.noise.invalid_pixels import contrast_of, without_outliers
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.preparation import prepare
from clsgd_lightning.restoration.inverse.admm import restore_plane
from clsgd_lightning.restoration.inverse.operators import (
    Masking,
    Operator,
    operator_for,
)
from clsgd_lightning.restoration.noise_choice import Noise, fitting_map, noise_of
from clsgd_lightning.restoration.options import Options, checked_options

log = logging.getLogger(__name__)


def _plane_variances(image: np.ndarray, model: NoiseModel, basis: np.ndarray) -> np.ndarray:
    """(planes, H, W) for an image (C, H, W). Correlated noise counts as white noise of its strongest frequencies."""
    channels = [
        c.variance(uniform_filter(x, 5)) * np.ones_like(x) for c, x in zip(model.level_functions, image, strict=True)
    ]
    levels = np.array([spectrum.peak**2 for spectrum in model.spectra])
    if model.level_map is not None:
        channels = [x * (model.level_map.at_pixels(c).mean(axis=0) ** 2).clip(1e-4) for c, x in enumerate(channels)]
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
    prepared = prepare(pixels, noise, missing)
    own = prepared.pixels
    lost = ~operator.known if isinstance(operator, Masking) else np.zeros(pixels.shape[:2], bool)
    image = np.stack([without_outliers(np.where(lost, np.nan, x)) for x in np.moveaxis(own, 2, 0).astype(float)])
    if prepared.missing is not None:
        image[prepared.missing] = np.nan
    unknown = np.isnan(image)
    blind = unknown.any(axis=0)
    if blind.all():
        raise UserError("The image has no pixel to restore from.")
    model = fitting_map(noise_of(own, prepared.invalid | unknown, prior, sigma, noise, colour), own.shape[:2])
    if sigma is None:
        log.info("Found %s.", model)
    centres = np.nanmedian(image, axis=(1, 2), keepdims=True)
    unit = float(np.nanmax(np.abs(image - centres))) or 1.0  # only to fit float32
    image = np.stack([filled(x, ~gaps) for x, gaps in zip((image - centres) / unit, unknown, strict=True)])
    basis = model.basis
    planes = np.tensordot(basis, image, 1)
    deviations = np.sqrt(_plane_variances(image * unit + centres, model, basis))
    restored = []
    for index, (plane, deviation) in enumerate(zip(planes, deviations / unit, strict=True)):
        is_chroma = model.colour and index in (1, 2)
        level = float(np.median(deviation))
        contrast = contrast_of(planes[0], level) / 3**0.5 if is_chroma else contrast_of(plane, level)
        gain = prior.estimator.contrast / (contrast or 1.0)
        sigmas = np.where(blind, np.inf, deviation * gain)
        share = part_of(progress, 1 / len(planes))
        restored.append(restore_plane(plane * np.float32(gain), operator, prior, sigmas, quality, share) / gain)
    result = rounded(np.moveaxis(np.tensordot(basis.T, restored, 1).astype(float) * unit + centres, 0, 2), own.dtype)
    factor = result.shape[0] // own.shape[0]
    np.copyto(result, enlarged(own, factor), where=enlarged(np.moveaxis(unknown & ~lost, 0, 2), factor))
    return prepared.with_all_channels(result)


def restore_picture(
    picture: Picture,
    options: Options,
    blur: np.ndarray | float | None,
    mask: np.ndarray | None,
    upscale: int | None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Every plane of a picture, each on its own."""
    quality = options.quality or options.prior.estimator.quality
    share = part_of(progress, 1 / picture.planes)
    channels = picture.data_channels
    out = None
    for frames, index in planes_in([picture]):
        stored = frames.read(index, index + 1)[0]
        pixels = stored.take(channels, axis=2)
        operator = operator_for(pixels, blur, mask, upscale)
        factor = int(upscale or 1)
        if out is None:  # only now is the factor known to be sane
            sides = zip(picture.axes, picture.array.shape, strict=True)
            out = np.empty([length * factor if letter in "YX" else length for letter, length in sides], picture.dtype)
        missing = frames.missing(index, stored[None])
        if missing is not None:
            missing = missing[0][..., channels]
        result = enlarged(stored, factor)
        result[..., channels] = restore_pixels(
            pixels,
            operator,
            options.prior,
            options.sigma,
            quality,
            picture.may_be_colour,
            share,
            options.noise,
            missing,
        )
        frames.write(out, index, result[None])
    assert out is not None
    return out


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
    """Undoes one degradation of an image. Give exactly one of `blur`, `mask` and `upscale`.

    Parameters
    ----------
    observed
        (H, W) or (H, W, C).
    blur
        A kernel (h, w), or a Gaussian's deviation in pixels.
    mask
        (H, W), true or 1 where pixels are known.
    upscale
        The factor by which the image was reduced.
    prior, sigma, noise, quality, channel_axis
        As for `denoise`.

    Returns
    -------
    array or tensor
        Of the input's type and device.

    Examples
    --------
    >>> restore(np.random.rand(20, 30), sigma=0.01, upscale=2, quality="fast").shape
    (40, 60)
    """
    prior = default_prior() if prior is None else prior
    if prior.layout.signal != "images":
        raise UserError(f"Restoring needs an image prior, and this one is for {prior.layout}.")
    options = checked_options(prior, sigma, noise, 1.0, quality)
    array = as_array(observed)
    picture = replace(picture_of(array, None, channel_axis), mask=mask_of(observed))
    if picture.planes > 1 or array.ndim > 3:
        raise UserError(f"restore takes one image, (H, W) or (H, W, C), not a stack of shape {array.shape}.")
    kernel = blur if blur is None or isinstance(blur, int | float) else as_array(blur).astype(np.float64)
    known = None if mask is None else as_array(mask * 1)  # as numbers
    return like(restore_picture(picture, options, kernel, known, upscale), observed)


def enlarged(alpha: np.ndarray, factor: int) -> np.ndarray:
    """Alpha follows the image by repetition, which keeps its levels and its hard edges."""
    return alpha.repeat(factor, axis=0).repeat(factor, axis=1)
