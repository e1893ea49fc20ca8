"""The noise as a prior's own gauge reads it, where that differs from the blind estimate."""

import copy
from dataclasses import replace

import numpy as np
import torch

from clsgd_lightning.noise.invalid_pixels import contrast_of, sample_of
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import is_like_print, noise_of_paper
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.file import is_packaged, starting_prior
from clsgd_lightning.priors.gauge import Traits
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.preparation import PreparedImage

_SIDE = 32
_MOST_CROPS = 20  # along each axis
_AGREEMENT = 1.25  # the ratio of two readings of σ
_AGREEMENT_OF_CORRELATIONS = 0.25
_LEAST_CORRELATION = 0.15
_LEAST_READ = 4 / 255  # below this σ, an image's own grain misleads the gauge


def _crops(image: PreparedImage, basis: np.ndarray) -> np.ndarray:
    """(n, C, side, side), without those that hold invalid pixels or are constant."""
    height, width = image.pixels.shape[:2]
    if min(height, width) < _SIDE:
        return np.zeros(0)
    tops, lefts = (np.linspace(0, n - _SIDE, min(_MOST_CROPS, n // 16), dtype=int) for n in (height, width))
    places = [np.s_[top : top + _SIDE, left : left + _SIDE] for top in tops for left in lefts]
    crops = [image.pixels[place] for place in places if image.invalid[:, *place].mean() < 0.5]
    crops = [crop for crop in crops if np.isfinite(crop).all() and crop.min() < crop.max()]
    return np.einsum("kc,nhwc->nkhw", basis, np.array(crops, np.float64).reshape(-1, _SIDE, _SIDE, len(basis)))


@torch.no_grad()
def _reading(crops: np.ndarray, prior: Prior, gain: float) -> tuple[np.ndarray, Traits]:
    """Each plane's σ, and the traits of the first plane's noise."""
    gauge = prior.get_submodule("gauge")
    planes = torch.from_numpy(gain * (crops - crops.mean(axis=(2, 3), keepdims=True))).float().to(prior.device)
    groups = [planes] if planes.shape[1] == prior.layout.channels else list(planes.split(1, dim=1))
    absent = prior.layout.channels - groups[0].shape[1]
    readings = [gauge(torch.nn.functional.pad(group, (0, 0, 0, 0, 0, absent))) for group in groups]
    log_sigmas = torch.cat([reading[0][:, : groups[0].shape[1]] for reading in readings], dim=1).cpu().numpy()
    return np.exp(np.median(log_sigmas, axis=0)) / gain, Traits(
        *np.median(readings[0][1].cpu().numpy(), axis=0).tolist()
    )


def for_print(image: PreparedImage, model: NoiseModel, prior: Prior) -> tuple[NoiseModel, Prior]:
    """The packaged network and its gauge, in place of the packaged prior, where that would take strokes for noise."""
    channel = image.pixels.shape[2] // 2
    plane = image.pixels[..., channel]
    if not is_like_print(plane) or not is_packaged(prior):
        return model, prior
    model, network = gauged(image, model, starting_prior(1, prior.device))
    # The gauge has seen photographs and shapes, and reads too much in the densest print.
    found = float(np.sqrt(np.nanmean(model.deviation(channel, sample_of(plane)) ** 2)))
    factor = 1.0 if network.jpeg else min(1.0, noise_of_paper(plane) / (found or 1.0))
    return replace(model, spectra=tuple(spectrum.scaled(factor) for spectrum in model.spectra)), network


def gauged(image: PreparedImage, model: NoiseModel, prior: Prior) -> tuple[NoiseModel, Prior]:
    """The blind `model` is finer, since it follows brightness and position. So it stays wherever the gauge agrees."""
    is_one_image = model.colour or image.pixels.shape[2] == 1
    crops = _crops(image, model.basis) if is_one_image else np.zeros(0)
    if not len(crops):
        return model, prior
    pixels = sample_of(image.pixels[..., 0]).astype(float)
    blind = float(np.sqrt(np.mean(model.deviation(0, pixels[np.isfinite(pixels)]) ** 2)))
    blind *= model.spectra[0].sigma / (model.stabilised_sigma(0) or 1.0)
    contrast = contrast_of(crops[:, 0], blind)
    if not contrast:
        return model, prior
    gain = prior.estimator.contrast / max(contrast, 2 * blind)
    sigmas, traits = _reading(crops, prior, gain)
    correlation = min(traits.correlation, 0.9) if traits.correlation > _LEAST_CORRELATION else 0.0
    is_jpeg = traits.jpeg > 0.5
    is_below_its_range = gain * max(sigmas[0], blind) < max(2 * prior.smoothing(None), _LEAST_READ)
    agrees = 1 / _AGREEMENT < blind / sigmas[0] < _AGREEMENT
    agrees &= abs(correlation - model.spectra[0].correlation) < _AGREEMENT_OF_CORRELATIONS
    if (agrees and not is_jpeg) or is_below_its_range:
        return model, prior
    spectra = [
        NoisePowerSpectrum.smoothed(x, correlation) if correlation and not is_jpeg else NoisePowerSpectrum.white(x)
        for x in sigmas
    ]
    constant = (NoiseLevelFunction((0.0,), (1.0,)),) * len(sigmas)
    prior = copy.copy(prior)
    prior.jpeg = float(is_jpeg)
    return replace(model, level_functions=constant, spectra=tuple(spectra), level_map=None), prior
