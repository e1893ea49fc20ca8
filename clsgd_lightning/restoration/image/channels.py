"""Denoising the pixels of one image or of a few like slices, of any type and in any units."""

from dataclasses import dataclass

import numpy as np
import torch

from clsgd_lightning.noise.estimate import distinct_channels
from clsgd_lightning.noise.invalid_pixels import contrast_of, invalid_pixels
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.stabilisation import stabilise, unstabilise
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.restoration.image.patches import TILE
from clsgd_lightning.restoration.image.planes import denoise_planes
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.noise_choice import noise_of

_HIGHEST_RATIO = 150.0  # of contrast to noise; beyond it, the contrast is that of a few very bright parts
_HIGHEST_SMOOTHED_RATIO = 32.0  # what smoothed the noise smoothed the image too, and took its finest detail




def _mix(planes: torch.Tensor, matrix: np.ndarray) -> None:
    """planes ← matrix · planes, in place."""
    for part in planes.view(len(planes), -1).split(1 << 16, dim=1):
        part.copy_(torch.from_numpy(matrix) @ part)


def _gains(planes: np.ndarray, model: NoiseModel, prior: Prior) -> list[float]:
    """What brings each plane to the contrast of the prior's images. Colour differences follow the brightness."""
    gains: list[float] = []
    for index, (plane, noise) in enumerate(zip(planes, model.spectra, strict=True)):
        if model.colour and index in (1, 2):
            gains.append(gains[0] * 3**0.5)
            continue
        sigma, ratio = noise.sigma or 1.0, _HIGHEST_RATIO if noise.is_white else _HIGHEST_SMOOTHED_RATIO
        gains.append(prior.estimator.contrast / float(np.clip(contrast_of(plane, sigma), 2 * sigma, ratio * sigma)))
    return gains


def _prior_for(slices: int, prior: Prior) -> Prior:
    """A prior of cubes has nothing to say about fewer slices than they span."""
    return prior if slices >= prior.layout.patch[0] else default_prior().to(prior.device)


def denoise_pixels(
    slices: np.ndarray,
    options: Options,
    colour: bool,
    no_data: float | None,
    progress: Progress | None,
    missing: np.ndarray | None = None,
) -> tuple[np.ndarray, NoiseModel]:
    """Like slices (Z, H, W, C) without alpha → the result, and the noise. Channels stay apart unless `colour`."""
    prior, noise, strength = _prior_for(len(slices), options.prior), options.noise, options.strength
    pixels = slices.reshape(-1, *slices.shape[2:])  # the noise is measured and evened out as in one tall image
    own = pixels if isinstance(noise, NoiseModel) and len(noise.level_functions) > 1 else distinct_channels(pixels)
    invalid = invalid_pixels(own)
    if missing is not None:
        missing = np.moveaxis(missing.reshape(pixels.shape), 2, 0)
        if len(invalid) == 1:
            missing = np.asarray(missing.any(axis=0, keepdims=True))
        invalid |= missing
    model = noise_of(own, invalid, prior, options.sigma, noise, colour)
    if strength == 0 or model.is_noiseless:
        if progress:
            progress(1)
        return slices.copy(), model
    level_functions = [level_function.with_anscombe_offset() for level_function in model.level_functions]
    channels, planes = np.moveaxis(own, 2, 0), np.empty(invalid.shape, np.float32)
    for index, (channel, level_function) in enumerate(zip(channels, level_functions, strict=True)):
        holes = None if missing is None else missing[index]
        planes[index] = stabilise(channel, level_function, invalid[index], model.stabilised_sigma(index) or 1.0, holes)
    tensor = torch.from_numpy(planes).view(-1, *slices.shape[:3])
    if model.colour:
        _mix(tensor, model.basis)
    spectra, gains = [spectrum.scaled(max(1.0, strength)) for spectrum in model.spectra], _gains(planes, model, prior)
    quality = quality_named(options.quality or prior.estimator.quality)
    denoise_planes(tensor, prior, spectra, quality, gains, options.tile, progress, model.colour)
    if model.colour:
        _mix(tensor, model.basis.T)
    if strength < 1:  # grain comes back evenly; a lower σ would leave it in patches
        planes *= strength
    result = own.copy()
    for index, (channel, level_function) in enumerate(zip(channels, level_functions, strict=True)):
        if model.stabilised_sigma(index):
            unstabilise(channel, planes[index], level_function, invalid[index], result[..., index])
    if no_data is not None:  # a measured pixel must not turn into a hole
        np.copyto(result, own, where=result == no_data)
    return (result if own is pixels else result.repeat(pixels.shape[2], axis=2)).reshape(slices.shape), model
