"""Denoising the pixels of one image, of any type and in any units."""

import numpy as np
import torch

from clsgd_lightning.formats.levels import require_pixels
from clsgd_lightning.noise.estimate import distinct_channels
from clsgd_lightning.noise.held import contrast_of, held_pixels
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.transform import stabilise, unstabilise
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.grids import Progress
from clsgd_lightning.restoration.images import Quality, denoise_planes
from clsgd_lightning.restoration.noise_choice import noise_of
from clsgd_lightning.restoration.patches import TILE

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


def denoise_pixels(
    pixels: np.ndarray,
    prior: Prior,
    sigma: float | None,
    quality: Quality,
    colour: bool = True,
    tile: int = TILE,
    progress: Progress | None = None,
    noise: NoiseModel | str = "auto",
    strength: float = 1.0,
) -> tuple[np.ndarray, NoiseModel]:
    """Pixels (H, W, C) without alpha → the result, and the noise. Channels stay apart unless `colour`."""
    require_pixels("The image", pixels.shape[0] * pixels.shape[1])
    own = pixels if isinstance(noise, NoiseModel) and len(noise.curves) > 1 else distinct_channels(pixels)
    held = held_pixels(own)
    model = noise_of(own, held, prior, sigma, noise, colour)
    result = own.copy()
    if strength > 0 and not model.is_noiseless:
        curves = [curve.for_few_photons() for curve in model.curves]
        channels, planes = np.moveaxis(own, 2, 0), np.empty(held.shape, np.float32)
        for index, (channel, curve) in enumerate(zip(channels, curves, strict=True)):
            planes[index] = stabilise(channel, curve, held[index], model.stabilised_sigma(index) or 1.0)
        tensor = torch.from_numpy(planes)
        if model.colour:
            _mix(tensor, model.basis)
        spectra = [spectrum.scaled(max(1.0, strength)) for spectrum in model.spectra]
        denoise_planes(tensor, prior, spectra, quality, _gains(planes, model, prior), tile, progress, model.colour)
        if model.colour:
            _mix(tensor, model.basis.T)
        planes *= min(1.0, strength)  # grain comes back evenly; a lower σ would leave it in patches
        for index, (channel, curve) in enumerate(zip(channels, curves, strict=True)):
            if model.stabilised_sigma(index):
                unstabilise(channel, planes[index], curve, held[index], result[..., index])
    elif progress:
        progress(1)
    return result if own is pixels else result.repeat(pixels.shape[2], axis=2), model
