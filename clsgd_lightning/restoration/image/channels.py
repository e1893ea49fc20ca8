"""Denoising pixels whose noise is known: to stabilised planes, through the prior and its checks, and back."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.memory import release_after
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.stabilisation import stabilise, unstabilise
from clsgd_lightning.priors.file import packaged_on
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.planes import denoise_planes
from clsgd_lightning.restoration.image.preparation import PreparedImage
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.image.refitting import refit
from clsgd_lightning.restoration.image.residual import give_back_signal, misfit_of
from clsgd_lightning.restoration.image.uneven import blended_changes
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.restoration.options import Options

_HIGHEST_RATIO = 150.0  # of contrast to noise; beyond it, the contrast is that of a few very bright parts
_HIGHEST_SMOOTHED_RATIO = 32.0  # what smoothed the noise smoothed the image too, and took its finest detail
_MOST_PIXELS_SIDE_BY_SIDE = 4_000_000  # refitting and maps take whole copies of a plane, so larger ones take turns


class Removal(NamedTuple):
    """The result, the share of the pixels where signal was given back, and the skewness of what stays removed."""

    pixels: np.ndarray
    given_back: float
    misfit: float


def _mix(planes: Tensor, matrix: np.ndarray) -> None:
    """planes ← matrix · planes, in place."""
    parts = planes.view(len(planes), -1).split(1 << 16, dim=1)
    on_threads(lambda part: part.copy_(torch.from_numpy(matrix) @ part), parts)


def _gains(contrasts: list[float], model: NoiseModel, prior: Prior, factor: float) -> list[float]:
    """What brings each plane to the contrast of the prior's images. Colour differences follow the brightness."""
    gains: list[float] = []
    for index, (contrast, noise) in enumerate(zip(contrasts, model.spectra, strict=True)):
        if model.colour and index in (1, 2):
            gains.append(gains[0] * 3**0.5)
            continue
        sigma = factor * noise.sigma or 1.0
        ratio = _HIGHEST_RATIO if noise.is_white or prior.measures_noise else _HIGHEST_SMOOTHED_RATIO
        gains.append(prior.estimator.contrast / float(np.clip(contrast, 2 * sigma, ratio * sigma)))
    return gains


def usable_prior(slices: int, prior: Prior, model: NoiseModel) -> Prior:
    if slices < prior.layout.patch[0]:  # a prior of cubes has nothing to say about fewer slices than they span
        return packaged_on(prior.device)
    is_white = all(spectrum.is_white for spectrum in model.spectra)
    if prior.is_convolutional and not prior.measures_noise and not is_white:
        message = "The noise is correlated, and this prior has learned only white noise, so the packaged prior is used."
        warnings.warn(f"{message} To insist, give --noise white or --sigma.", NoiseRangeWarning, stacklevel=2)
        return packaged_on(prior.device)
    return prior


def _stabilised(image: PreparedImage, model: NoiseModel) -> np.ndarray:
    """Float32 planes (C, H, W) after the variance-stabilising transform."""
    planes = np.empty(image.invalid.shape, np.float32)
    strongest = 1.0 if model.level_map is None else float(model.level_map.factors.max())
    for index, function in enumerate(model.level_functions):
        missing = None if image.missing is None else image.missing[index]
        sigma = strongest * model.stabilised_sigma(index) or 1.0
        channel = image.pixels[..., index]
        stabilise(channel, function.with_anscombe_offset(), image.invalid[index], sigma, missing, planes[index])
    return planes


def _changed(image: PreparedImage, model: NoiseModel, changes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The pixels (H, W, C) after `changes` (C, H, W) to their stabilised values."""
    release_after(changes.size)
    result = image.pixels.astype(dtype)
    for index, function in enumerate(model.level_functions):
        if model.stabilised_sigma(index):
            channel = image.pixels[..., index]
            unstabilise(
                channel, changes[index], function.with_anscombe_offset(), image.invalid[index], result[..., index]
            )
    return result


def _factors(model: NoiseModel, channel: int, slices: int) -> Tensor:
    """(Z, H, W). A map with other slices than the image's counts as its mean."""
    assert model.level_map is not None
    factors = torch.from_numpy(model.level_map.at_pixels(channel))
    return factors if len(factors) == slices else factors.mean(dim=0).expand(slices, -1, -1)


def remove_noise(
    image: PreparedImage, slices: int, model: NoiseModel, options: Options, dtype: np.dtype, progress: Progress | None
) -> Removal:
    """The image is `slices` correlated ones, one below the other."""
    prior = usable_prior(slices, options.prior, model)
    quality = quality_named(options.quality or prior.estimator.quality)
    planes = _stabilised(image, model)
    release_after(planes.size)
    tensor = torch.from_numpy(planes).view(len(planes), slices, -1, planes.shape[2])
    if model.colour:
        _mix(tensor, model.basis)
    spectra = [spectrum.scaled(max(1.0, options.strength)) for spectrum in model.spectra]
    contrasts = [contrast_of(plane, noise.sigma or 1.0) for plane, noise in zip(planes, model.spectra, strict=True)]

    def changes_for(group: slice, part: Tensor, factor: float, progress: Progress | None = None) -> Tensor:
        noises = [spectrum.scaled(factor) for spectrum in spectra[group]]
        gains = _gains(contrasts, model, prior, factor)[group]
        denoise_planes(part, prior, noises, quality, gains, options.tile, progress, model.colour)
        return part

    are_white = [noise.is_white and noise.sigma > 0 for noise in spectra]
    # A colour's differences are left out, since a star's light is in the brightness.
    kept = [n for n in range(len(planes)) if are_white[n] and (slices > 1 or not model.colour or n not in (1, 2))]
    noisy = {index: tensor[index].clone() for index in kept}
    if model.level_map is None:
        changes_for(slice(None), tensor, 1.0, progress)
    else:
        groups = [slice(0, None)] if model.colour else [slice(n, n + 1) for n in range(len(planes))]
        for group in groups:
            factors = _factors(model, group.start, slices)
            share = part_of(progress, 1 / len(groups))
            tensor[group] = blended_changes(tensor[group], factors, partial(changes_for, group), share)

    def tested(index: int) -> tuple[float, float]:
        change = tensor[index]
        factors = None if model.level_map is None else _factors(model, index, slices).clamp_min(1e-6)
        if factors is not None:
            change /= factors
        noise = spectra[index]
        figures = give_back_signal(change, noise), misfit_of(change, noise)
        if index in noisy:
            change /= noise.sigma
            refit(change, noisy.pop(index).div_(noise.sigma * (1 if factors is None else factors)))
            change *= noise.sigma
        if factors is not None:
            change *= factors
        return figures

    # Under correlated noise, a colour difference has too few independent values to test.
    indices = [0] if model.colour and not spectra[0].is_white else range(len(planes))
    side_by_side = planes[0].size <= _MOST_PIXELS_SIDE_BY_SIDE
    indices = [] if prior.jpeg else indices  # its artefacts follow the image, as signal would
    figures = list((on_threads if side_by_side else map)(tested, indices))
    given_back, misfit = np.max(figures or [(0.0, 0.0)], axis=0)
    if model.colour:
        _mix(tensor, model.basis.T)
    if options.strength < 1:  # grain comes back evenly; a lower σ would leave it in patches
        planes *= options.strength
    return Removal(_changed(image, model, planes, dtype), given_back, misfit)
