"""Denoising the pixels of one image or of a few correlated slices, of any type and in any units."""

import warnings

import numpy as np
import torch

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.stabilisation import stabilise, unstabilise
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.planes import denoise_planes
from clsgd_lightning.restoration.image.preparation import PreparedImage, prepare
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning, noise_of
from clsgd_lightning.restoration.options import Options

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
        sigma = noise.sigma or 1.0
        ratio = _HIGHEST_RATIO if noise.is_white else _HIGHEST_SMOOTHED_RATIO
        gains.append(prior.estimator.contrast / float(np.clip(contrast_of(plane, sigma), 2 * sigma, ratio * sigma)))
    return gains


def _prior_for(slices: int, prior: Prior) -> Prior:
    """A prior of cubes has nothing to say about fewer slices than they span."""
    return prior if slices >= prior.layout.patch[0] else default_prior().to(prior.device)


def _stabilised(image: PreparedImage, model: NoiseModel) -> np.ndarray:
    """Float32 planes (C, H, W) after the variance-stabilising transform."""
    planes = np.empty(image.invalid.shape, np.float32)
    for index, function in enumerate(model.level_functions):
        missing = None if image.missing is None else image.missing[index]
        sigma = model.stabilised_sigma(index) or 1.0
        channel = image.pixels[..., index]
        planes[index] = stabilise(channel, function.with_anscombe_offset(), image.invalid[index], sigma, missing)
    return planes


def _changed(image: PreparedImage, model: NoiseModel, changes: np.ndarray) -> np.ndarray:
    """The pixels (H, W, C) after `changes` (C, H, W) to their stabilised values."""
    result = image.pixels.copy()
    for index, function in enumerate(model.level_functions):
        if model.stabilised_sigma(index):
            channel = image.pixels[..., index]
            unstabilise(
                channel, changes[index], function.with_anscombe_offset(), image.invalid[index], result[..., index]
            )
    return result


def denoise_pixels(
    slices: np.ndarray,
    options: Options,
    colour: bool,
    no_data: float | None,
    progress: Progress | None,
    missing: np.ndarray | None = None,
) -> tuple[np.ndarray, NoiseModel]:
    """Correlated slices (Z, H, W, C) without alpha → the result, and the noise. Channels stay apart unless `colour`."""
    prior = _prior_for(len(slices), options.prior)
    pixels = slices.reshape(-1, *slices.shape[2:])  # the noise is measured and stabilised as in one tall image
    image = prepare(pixels, options.noise, None if missing is None else missing.reshape(pixels.shape))
    model = noise_of(image.pixels, image.invalid, prior, options.sigma, options.noise, colour)
    if options.strength == 0 or model.is_noiseless:
        if progress:
            progress(1)
        return slices.copy(), model

    if isinstance(prior, ConvolutionalPrior) and not all(spectrum.is_white for spectrum in model.spectra):
        message = "The noise is correlated, and this prior has learned white noise, so the packaged prior is used."
        warnings.warn(f"{message} To insist, give --noise white or --sigma.", NoiseRangeWarning, stacklevel=2)
        prior = default_prior().to(prior.device)
    planes = _stabilised(image, model)
    tensor = torch.from_numpy(planes).view(-1, *slices.shape[:3])
    if model.colour:
        _mix(tensor, model.basis)
    spectra = [spectrum.scaled(max(1.0, options.strength)) for spectrum in model.spectra]
    gains = _gains(planes, model, prior)
    quality = quality_named(options.quality or prior.estimator.quality)
    denoise_planes(tensor, prior, spectra, quality, gains, options.tile, progress, model.colour)
    if model.colour:
        _mix(tensor, model.basis.T)
    if options.strength < 1:  # grain comes back evenly; a lower σ would leave it in patches
        planes *= options.strength

    result = _changed(image, model, planes)
    if no_data is not None:  # a measured pixel must not turn into a hole
        np.copyto(result, image.pixels, where=result == no_data)
    return image.with_all_channels(result).reshape(slices.shape), model
