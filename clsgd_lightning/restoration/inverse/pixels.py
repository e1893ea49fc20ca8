"""Restoring the pixels of one image: its noise, and what is left out of the fit and put back."""

import logging
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.noise.invalid_pixels import without_outliers
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import is_like_print
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.priors.regularizer import require_planar
from clsgd_lightning.restoration.image.channels import remove_noise
from clsgd_lightning.restoration.image.preparation import prepare
from clsgd_lightning.restoration.inverse.channels import CHECKED_SIDE, LEAST_SIGMA, Channels, Task, restored_channels
from clsgd_lightning.restoration.inverse.evidence import busiest_crop, noise_under_blur, shot_noise_of
from clsgd_lightning.restoration.inverse.operators import Convolution, Degradation, Masking
from clsgd_lightning.restoration.noise_choice import fitting_map, noise_of
from clsgd_lightning.restoration.options import Options

log = logging.getLogger(__name__)

_FEWEST_CLIPPED = 4  # pixels of one light
_MOST_CLIPPED = 0.1  # of the image
_STEEP = 0.1  # the drop within two pixels of a light, as a share of the image's range
_UNDERSTATED = 2.5  # times a given σ


def _plane_variances(image: np.ndarray, model: NoiseModel) -> np.ndarray:
    """(planes, H, W) for an image (C, H, W). Correlated noise counts as white noise of its strongest frequencies."""
    channels = [
        c.variance(ndimage.uniform_filter(x, 5)) * np.ones_like(x)
        for c, x in zip(model.level_functions, image, strict=True)
    ]
    levels = np.array([spectrum.peak**2 for spectrum in model.spectra])
    if model.level_map is not None:
        channels = [x * (model.level_map.at_pixels(c).mean(axis=0) ** 2).clip(1e-4) for c, x in enumerate(channels)]
    return np.tensordot(model.basis**2, channels, 1) * levels[:, None, None]


def _noise_of_reduced(pixels: np.ndarray, colour: bool) -> NoiseModel | str:
    """A reduction whitens noise, and makes detail look like it. Between lines of print, hardly a block is blank."""
    crop = pixels[busiest_crop(pixels[..., 0].astype(np.float32), CHECKED_SIDE)].astype(float)
    if not is_like_print(crop[..., crop.shape[2] // 2]):
        return "white"
    runs = sliding_window_view(crop, 8, axis=1)[:, ::4].std(axis=3, ddof=1).mean(axis=2)
    return NoiseModel.white(1.7 * float(np.nanquantile(runs, 0.05)), pixels.shape[2], colour and pixels.shape[2] == 3)


def _clipped_lights(image: np.ndarray) -> np.ndarray:
    """(H, W): where an image (C, H, W) is cut off far below its true brightness, and two pixels around that."""
    lights = np.zeros(image.shape[1:], bool)
    for plane in image:
        top = np.nanmax(plane)
        labels, count = ndimage.label(plane == top, np.ones((3, 3)))
        if np.count_nonzero(labels) < _FEWEST_CLIPPED:
            continue
        around = np.where(labels == 0, ndimage.maximum_filter(labels, 5), 0).ravel()
        drops = np.bincount(around, np.nan_to_num(top - plane).ravel(), count + 1) / np.bincount(
            around, None, count + 1
        ).clip(1)
        is_light = (drops > _STEEP * (top - np.nanmin(plane))) & (np.bincount(labels.ravel()) >= _FEWEST_CLIPPED)
        lights |= is_light[labels] & (labels > 0)
    if not 0 < lights.mean() < _MOST_CLIPPED:  # white paper and skies are hardly brighter than they show
        return np.zeros_like(lights)
    return ndimage.binary_dilation(lights, iterations=2)


def restore_pixels(
    pixels: np.ndarray,
    operator: Degradation,
    task: Task,
    colour: bool = True,
    progress: Progress | None = None,
    missing: np.ndarray | None = None,
) -> np.ndarray:
    """Pixels (H, W, C) of any type, without alpha. NaN, no-data, hot pixels and clipped lights are put back."""
    findings, options, noise = task.findings, task.options, task.options.noise
    require_planar(options.prior)
    prepared = prepare(pixels, noise, missing)
    own = prepared.pixels
    lost = ~operator.known if isinstance(operator, Masking) else np.zeros(pixels.shape[:2], bool)
    image = np.stack([without_outliers(np.where(lost, np.nan, x)) for x in np.moveaxis(own, 2, 0).astype(float)])
    if prepared.missing is not None:
        image[prepared.missing] = np.nan
    if np.isnan(image).any(axis=0).all():
        raise UserError("The image has no pixel to restore from.")
    if isinstance(operator, Convolution) and operator.stride == 1 and (lights := _clipped_lights(image)).any():
        image[:, lights] = np.nan
        findings.notes.append(
            f"{lights.sum():,} pixels at clipped lights are left out of the fit, and stay as they are."
        )
    unknown = np.isnan(image)
    if options.sigma is None and noise == "auto" and operator.stride > 1:
        noise = _noise_of_reduced(own, colour)
    model = noise_of(own, prepared.invalid | unknown, options.prior, options.sigma, noise, colour)
    model = fitting_map(model, own.shape[:2])
    findings.noise = findings.noise or str(model)
    if options.sigma is None and task.draw is None:
        log.info("Found %s.", model)

    centre = float(np.nanmedian(image))
    unit = float(np.nanmax(np.abs(image - centre))) or 1.0  # only to fit float32
    zero = -centre / unit if np.nanmin(image) >= 0 else None
    image = np.stack([filled(x, ~gaps) for x, gaps in zip(image - centre, unknown, strict=True)])
    sigmas = np.where(unknown.any(axis=0), np.inf, np.sqrt(_plane_variances(image + centre, model)) / unit)
    if options.sigma is not None and isinstance(operator, Convolution) and operator.stride == 1:
        found = noise_under_blur(image[0], operator.kernel) / unit
        if found > _UNDERSTATED * max(float(sigmas[0].min()), LEAST_SIGMA):
            findings.doubts.append(f"Under this kernel, the image has noise of σ = {found * unit:.3g}. Check --sigma.")
            sigmas = sigmas.clip(found)
    cuts = [0, *range(3 if model.colour else 1, len(image) + 1)]
    parts = [slice(*ends) for ends in pairwise(cuts)]
    may_be_counts = options.sigma is None and isinstance(operator, Convolution) and operator.stride == 1
    groups = []
    for part in parts:
        values = image[part] / unit
        shot_noise = shot_noise_of(values[0], sigmas[part][0], zero) if may_be_counts and len(values) == 1 else None
        groups.append(Channels(values, sigmas[part], model.basis[part, part], zero, shot_noise))
    result = np.moveaxis(restored_channels(groups, operator, task, progress).astype(float) * unit + centre, 0, 2)
    if isinstance(operator, Masking):
        result = _with_known_pixels(result, own, np.moveaxis(unknown, 0, 2), model, options)
    result = rounded(result, own.dtype)
    stays = enlarged(np.moveaxis(unknown & ~lost, 0, 2), operator.stride)
    np.copyto(result, enlarged(own, operator.stride), where=stays)
    return prepared.with_all_channels(result)


def _with_known_pixels(
    result: np.ndarray, pixels: np.ndarray, unknown: np.ndarray, model: NoiseModel, options: Options
) -> np.ndarray:
    """Known pixels need only denoising, which `denoise` does with more care than the solver. All are (H, W, C)."""
    whole = np.where(unknown, result, pixels)
    if model.is_noiseless:
        return whole
    image = prepare(whole, model, None)
    return np.where(unknown, result, remove_noise(image, 1, model, options, whole.dtype, None).pixels)


def enlarged(values: np.ndarray, factor: int) -> np.ndarray:
    """Returns pixels (H, W, …) repeated, which keeps their levels."""
    return values.repeat(factor, axis=0).repeat(factor, axis=1)
