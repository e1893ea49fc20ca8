"""Restoring the pixels of one image: what is left out of the fit, the solution, and its check."""

import logging

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.noise.invalid_pixels import contrast_of, without_outliers
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import is_like_print
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.priors.file import is_packaged, packaged_on
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.preparation import prepare
from clsgd_lightning.restoration.inverse.checks import Findings, is_misfit, likelier_kernel, most_ringing, ringing
from clsgd_lightning.restoration.inverse.ensemble import Problem, with_own_prior
from clsgd_lightning.restoration.inverse.evidence import Periodogram, busiest_crop
from clsgd_lightning.restoration.inverse.operators import (
    CircularConvolution,
    Convolution,
    Masking,
    Operator,
)
from clsgd_lightning.restoration.noise_choice import fitting_map, noise_of

log = logging.getLogger(__name__)

_FEWEST_CLIPPED = 4  # pixels of one light
_MOST_CLIPPED = 0.1  # of the image
_STEEP = 0.1  # the drop within two pixels of a light, as a share of the image's range
_CHECKED_SIDE = 1024
_LEAST_SIGMA = 0.004  # of the contrast


def _plane_variances(image: np.ndarray, model: NoiseModel, basis: np.ndarray) -> np.ndarray:
    """(planes, H, W) for an image (C, H, W). Correlated noise counts as white noise of its strongest frequencies."""
    channels = [
        c.variance(ndimage.uniform_filter(x, 5)) * np.ones_like(x)
        for c, x in zip(model.level_functions, image, strict=True)
    ]
    levels = np.array([spectrum.peak**2 for spectrum in model.spectra])
    if model.level_map is not None:
        channels = [x * (model.level_map.at_pixels(c).mean(axis=0) ** 2).clip(1e-4) for c, x in enumerate(channels)]
    return np.tensordot(basis**2, channels, 1) * levels[:, None, None]


def _noise_of_reduced(pixels: np.ndarray, colour: bool) -> NoiseModel | str:
    """A reduction whitens noise, and makes detail look like it. Between lines of print, hardly a block is blank."""
    crop = pixels[busiest_crop(pixels[..., 0].astype(np.float32), _CHECKED_SIDE)].astype(float)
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


def _reconsidered(problem: Problem, prior: Prior, findings: Findings) -> tuple[Operator, float]:
    """The degradation that the image bears out, and by how many pixels to smooth the result."""
    y, operator, sigmas = problem
    if isinstance(operator, Masking) or min(y.shape) < 32:
        return operator, 0.0
    assert isinstance(operator, Convolution | CircularConvolution)
    if isinstance(operator, Convolution) and operator.stride > 1:
        if not Periodogram(y).is_aliased(float(np.median(sigmas[np.isfinite(sigmas)]))):
            return operator, 0.0
        findings.notes.append("The image seems to have been reduced without antialiasing, so it is not sharpened.")
        # Which pixel of each square was kept cannot be known, and smoothing allows for that.
        return Convolution(np.full((operator.stride,) * 2, operator.stride**-2.0), operator.stride), operator.stride / 3

    def ringing_in(crop: tuple[slice, ...], kernel: np.ndarray) -> float:
        blur = Convolution(kernel)
        if not np.isfinite(sigmas[crop]).any():
            return 0.0
        result = Problem(y[crop], blur, sigmas[crop]).solved(prior, "default")
        return ringing(result, blur.forward(blur.first_guess(result)))

    if (rival := likelier_kernel(y, operator.kernel, ringing_in)) is None:
        return operator, 0.0
    findings.doubts.append(rival[1])
    return (Convolution(rival[0]) if isinstance(operator, Convolution) else CircularConvolution(rival[0], y.shape)), 0.0


def _trust_in(result: np.ndarray, problem: Problem, findings: Findings) -> float:
    """The share of the change to keep, after the check of a result. It is less than 1 only if that rings."""
    crop = busiest_crop(problem.y, _CHECKED_SIDE)
    y, operator, sigmas = problem.y[crop], problem.operator, problem.sigmas[crop]
    if isinstance(operator, Convolution | CircularConvolution):
        stride = result.shape[0] // problem.y.shape[0]
        result = result[tuple(slice(stride * span.start, stride * span.stop) for span in crop)]
        operator = Convolution(operator.kernel, stride)
        degraded = operator.forward(np.pad(result, operator.margins, "symmetric"))
        inside = np.zeros(y.shape, bool)
        inside[
            tuple(
                slice(size // 2 // stride, length - size // 2 // stride)
                for size, length in zip(operator.kernel.shape, y.shape, strict=True)
            )
        ] = True
        sigmas = np.where(inside, sigmas, np.inf)
        excess = ringing(result, degraded, inside) / most_ringing(operator.kernel) if stride == 1 else 0
        if excess > 1:
            findings.doubts.append(
                "The result rings, so only a part of the blur was undone. "
                "The kernel may be too wide, flipped or of another image, or --sigma too low."
            )
            return 0.6 / excess**2
    else:
        degraded = result[crop]
    if np.isfinite(sigmas).any() and is_misfit(y, degraded, sigmas.clip(_LEAST_SIGMA)):
        findings.doubts.append(
            "The result, degraded again, does not match the input. Check the degradation and --sigma."
        )
    return 1.0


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
    findings: Findings | None = None,
) -> np.ndarray:
    """Pixels (H, W, C) of any type, without alpha. NaN, no-data, hot pixels and clipped lights are put back."""
    findings = Findings() if findings is None else findings
    if prior.layout.patch[0] > 1:
        raise UserError(f"Restoring works plane by plane, and this prior is for {prior.layout}.")
    prepared = prepare(pixels, noise, missing)
    own = prepared.pixels
    lost = ~operator.known if isinstance(operator, Masking) else np.zeros(pixels.shape[:2], bool)
    image = np.stack([without_outliers(np.where(lost, np.nan, x)) for x in np.moveaxis(own, 2, 0).astype(float)])
    if prepared.missing is not None:
        image[prepared.missing] = np.nan
    if np.isnan(image).any(axis=0).all():
        raise UserError("The image has no pixel to restore from.")
    if not operator.loses_pixels and (lights := _clipped_lights(image)).any():
        image[:, lights] = np.nan
        findings.notes.append(
            f"{lights.sum():,} pixels at clipped lights are left out of the fit, and stay as they are."
        )
    unknown = np.isnan(image)
    blind = unknown.any(axis=0)
    if sigma is None and noise == "auto" and isinstance(operator, Convolution) and operator.stride > 1:
        noise = _noise_of_reduced(own, colour)
    model = fitting_map(noise_of(own, prepared.invalid | unknown, prior, sigma, noise, colour), own.shape[:2])
    findings.noise = findings.noise or str(model)
    if sigma is None:
        log.info("Found %s.", model)
    centres = np.nanmedian(image, axis=(1, 2), keepdims=True)
    unit = float(np.nanmax(np.abs(image - centres))) or 1.0  # only to fit float32
    image = np.stack([filled(x, ~gaps) for x, gaps in zip((image - centres) / unit, unknown, strict=True)])
    basis = model.basis
    planes = np.tensordot(basis, image, 1)
    deviations = np.sqrt(_plane_variances(image * unit + centres, model, basis))
    packaged = prior if is_packaged(prior) else packaged_on(prior.device)
    restored = []
    smoothing, trust = 0.0, 1.0
    for index, (plane, deviation) in enumerate(zip(planes, deviations / unit, strict=True)):
        is_chroma = model.colour and index in (1, 2)
        level = float(np.median(deviation))
        contrast = (contrast_of(planes[0], level) / 3**0.5 if is_chroma else contrast_of(plane, level)) or 1.0
        problem = Problem(plane / np.float32(contrast), operator, np.where(blind, np.inf, deviation / contrast))
        if index == 0:
            operator, smoothing = _reconsidered(problem, packaged, findings)
            problem = problem._replace(operator=operator)
        is_mixed = prior is not packaged and not is_chroma and not smoothing
        share = part_of(progress, 1 / len(planes) / (1 + is_mixed))
        result = problem.solved(packaged, quality, progress=share)
        if not is_chroma:
            trust = _trust_in(result, problem, findings)
        if is_mixed:
            result, own_share = with_own_prior(problem, result, prior, quality, share)
            findings.notes.append(
                f"{own_share:.0%} of the result is from this prior, and the rest from the packaged one."
            )
        if trust < 1:
            result = problem.y + trust * (result - problem.y)
        restored.append(ndimage.gaussian_filter(result, smoothing) * contrast)
    result = rounded(np.moveaxis(np.tensordot(basis.T, restored, 1).astype(float) * unit + centres, 0, 2), own.dtype)
    factor = result.shape[0] // own.shape[0]
    np.copyto(result, enlarged(own, factor), where=enlarged(np.moveaxis(unknown & ~lost, 0, 2), factor))
    return prepared.with_all_channels(result)


def enlarged(alpha: np.ndarray, factor: int) -> np.ndarray:
    """Alpha follows the image by repetition, which keeps its levels and its hard edges."""
    return alpha.repeat(factor, axis=0).repeat(factor, axis=1)
