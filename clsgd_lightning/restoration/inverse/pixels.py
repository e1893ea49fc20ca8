"""Restoring the pixels of one image: what is left out of the fit, the solution, and its check."""

import logging
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.noise.invalid_pixels import contrast_of, without_outliers
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import is_like_print
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.file import default_prior, is_packaged
from clsgd_lightning.priors.regularizer import require_planar
from clsgd_lightning.restoration.image.channels import remove_noise
from clsgd_lightning.restoration.image.preparation import prepare
from clsgd_lightning.restoration.inverse.checks import Findings, is_misfit, likelier_kernel, most_ringing, ringing
from clsgd_lightning.restoration.inverse.denoiser import PlaneDenoiser
from clsgd_lightning.restoration.inverse.ensemble import restored
from clsgd_lightning.restoration.inverse.evidence import (
    Periodogram,
    ShotNoise,
    busiest_crop,
    noise_under_blur,
    shot_noise_of,
)
from clsgd_lightning.restoration.inverse.operators import Convolution, Degradation, Masking
from clsgd_lightning.restoration.inverse.solver import Counts, Problem, solve
from clsgd_lightning.restoration.noise_choice import fitting_map, noise_of
from clsgd_lightning.restoration.options import Options

log = logging.getLogger(__name__)

_FEWEST_CLIPPED = 4  # pixels of one light
_MOST_CLIPPED = 0.1  # of the image
_STEEP = 0.1  # the drop within two pixels of a light, as a share of the image's range
_CHECKED_SIDE = 1024
_LEAST_SIGMA = 0.004  # of the contrast
_UNDERSTATED = 2.5  # times a given σ
_STEPS = dict(zip(QUALITY_NAMES, (8, 14, 40), strict=True))


@dataclass(frozen=True)
class Task:
    """How to restore, and what is found on the way. With a seed for a `draw`, the result is one plausible image."""

    options: Options
    findings: Findings = field(default_factory=Findings)
    draw: int | None = None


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


def _on_cpu(planes: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(planes, np.float32))


def _degraded_again(result: np.ndarray, blur: Convolution) -> np.ndarray:
    return blur.forward(blur.extended(result[None]))[0].numpy()


def _ringing_in(y: np.ndarray, sigmas: np.ndarray, crop: tuple[slice, ...], kernel: np.ndarray) -> float:
    """Asks the prior of patches. A network regains so much of blurred print that it looks like ringing."""
    blur, part = Convolution(kernel), _on_cpu(y[crop][None])
    if not np.isfinite(sigmas[crop]).any():
        return 0.0
    problem = Problem(part, blur, _on_cpu(sigmas[crop]), blur.first_guess(part))
    result = blur.visible(solve(problem, PlaneDenoiser(default_prior()), _STEPS["default"]))[0].numpy()
    return ringing(result, _degraded_again(result, blur))


def _reconsidered(
    y: np.ndarray, sigmas: np.ndarray, operator: Degradation, findings: Findings
) -> tuple[Degradation, float]:
    """Returns the degradation that a plane (H, W) bears out, and by how many pixels to smooth the result."""
    if isinstance(operator, Masking) or min(y.shape) < 32:
        return operator, 0.0
    if operator.stride > 1:
        if not Periodogram(y).is_aliased(float(np.median(sigmas[np.isfinite(sigmas)]))):
            return operator, 0.0
        findings.notes.append("The image seems to have been reduced without antialiasing, so it is not sharpened.")
        # Which pixel of each square was kept cannot be known, and smoothing allows for that.
        return Convolution(np.full((operator.stride,) * 2, operator.stride**-2.0), operator.stride), operator.stride / 3

    if (rival := likelier_kernel(y, operator.kernel, partial(_ringing_in, y, sigmas))) is None:
        return operator, 0.0
    findings.doubts.append(rival[1])
    return Convolution(rival[0], wraps=operator.wraps), 0.0


def _trust_in(result: np.ndarray, group: "_Channels", operator: Convolution, findings: Findings) -> float:
    """Returns the share of the change to keep, after the check of a plane. It is less than 1 only if that rings."""
    y, sigmas = group.plane()
    whole = y
    crop, stride = busiest_crop(y, _CHECKED_SIDE), operator.stride
    y, result = y[crop], result[tuple(slice(stride * span.start, stride * span.stop) for span in crop)]
    degraded = _degraded_again(result, Convolution(operator.kernel, stride))
    rows, columns = (size // 2 // stride for size in operator.kernel.shape)
    inside = np.zeros(y.shape, bool)
    inside[rows : y.shape[0] - rows, columns : y.shape[1] - columns] = True
    sigmas = np.where(inside, sigmas[crop], np.inf)
    compared = [result, degraded]
    if group.shot_noise:  # a spot's variation grows as it is sharpened, and that of its root does not
        compared = [np.sqrt((x - group.shot_noise.black).clip(0)) for x in compared]
    excess = ringing(compared[0], compared[1], inside) / most_ringing(operator.kernel) if stride == 1 else 0
    if excess > 1:
        excess = min(
            excess, _ringing_in(*group.plane(), busiest_crop(whole), operator.kernel) / most_ringing(operator.kernel)
        )
    if excess > 1:
        findings.doubts.append(
            "The result rings, so only a part of the blur was undone. "
            "The kernel may be too wide, flipped or of another image, or --sigma too low."
        )
        return 0.6 / excess**2
    if np.isfinite(sigmas).any() and is_misfit(y, degraded, sigmas.clip(_LEAST_SIGMA * contrast_of(y, 0.0))):
        findings.doubts.append(
            "The result, degraded again, does not match the input. Check the degradation and --sigma."
        )
    return 1.0


class _InBasis(NamedTuple):
    """A degradation, and then a change to the planes in which the noise is independent."""

    degradation: Degradation
    basis: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return torch.tensordot(self.basis, self.degradation.forward(x), 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.degradation.adjoint(torch.tensordot(self.basis.T, y, 1))


class _Channels(NamedTuple):
    """Channels (C, H, W) that are restored together. `sigmas` are those of `basis`·channels, and `zero` is black."""

    values: np.ndarray
    sigmas: np.ndarray
    basis: np.ndarray
    zero: float | None
    shot_noise: ShotNoise | None

    def plane(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the brightness, and its noise."""
        return np.tensordot(self.basis[0], self.values, 1), self.sigmas[0]

    def problem(self, operator: Degradation, device: torch.device) -> tuple[Problem, float]:
        """Returns it, and the level that it measures the image from."""
        values, sigmas, basis = (_on_cpu(x).to(device) for x in (self.values, self.sigmas, self.basis))
        if isinstance(operator, Masking):  # its known pixels are denoised apart, so the noise's colour matters little
            masking = Masking(sigmas[0].isfinite().cpu().numpy(), device)
            return Problem(values, masking, sigmas[:1], masking.first_guess(values), self.zero), 0.0
        if self.shot_noise:
            count, black, dark_noise = self.shot_noise
            light, sigmas = values - black, sigmas.masked_fill(sigmas.isfinite(), dark_noise)
            return Counts.of(light, operator, sigmas, operator.first_guess(light), count), black
        y = torch.tensordot(basis, values, 1)
        return Problem(y, _InBasis(operator, basis), sigmas, operator.first_guess(values), self.zero), 0.0


def _restored_channels(
    groups: list[_Channels], operator: Degradation, task: Task, progress: Progress | None
) -> np.ndarray:
    """Returns the channels (C, H, W) of all groups."""
    findings, options = task.findings, task.options
    operator, smoothing = _reconsidered(*groups[0].plane(), operator, findings)
    prior = None if smoothing or is_packaged(options.prior) else options.prior
    steps = _STEPS[options.quality or options.prior.estimator.quality]
    results = []
    for group in groups:
        problem, black = group.problem(operator, options.prior.device)
        x, own_share = restored(
            problem,
            prior,
            2 * steps if group.shot_noise else steps,
            True,
            task.draw,
            part_of(progress, 1 / len(groups)),
        )
        result = operator.visible(x).cpu().numpy() + black
        if prior is not None:
            findings.notes.append(f"{own_share:.0%} of the result is from this prior.")
        if isinstance(operator, Convolution) and task.draw is None:
            trust = _trust_in(np.tensordot(group.basis[0], result, 1), group, operator, findings)
            result = result if trust == 1 else group.values + trust * (result - group.values)
        results += list(ndimage.gaussian_filter(result, (0, smoothing, smoothing)))
    return np.stack(results)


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
        if found > _UNDERSTATED * max(float(sigmas[0].min()), _LEAST_SIGMA):
            findings.doubts.append(f"Under this kernel, the image has noise of σ = {found * unit:.3g}. Check --sigma.")
            sigmas = sigmas.clip(found)
    cuts = [0, *range(3 if model.colour else 1, len(image) + 1)]
    parts = [slice(*ends) for ends in pairwise(cuts)]
    may_be_counts = options.sigma is None and isinstance(operator, Convolution) and operator.stride == 1
    groups = []
    for part in parts:
        values = image[part] / unit
        shot_noise = shot_noise_of(values[0], sigmas[part][0], zero) if may_be_counts and len(values) == 1 else None
        groups.append(_Channels(values, sigmas[part], model.basis[part, part], zero, shot_noise))
    result = np.moveaxis(_restored_channels(groups, operator, task, progress).astype(float) * unit + centre, 0, 2)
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
