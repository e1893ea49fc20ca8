"""Noise as real image files have it, to train on: white, correlated, growing with the brightness, and JPEG's."""

import io
import math

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.priors.gauge import Traits

WHITE = 0.6  # the share of the crops. The rest are divided evenly
_WIDTHS = (0.35, 1.2)  # of the Gaussian that correlates the noise, in pixels
_UNEVEN = 0.4  # the share of the correlated and JPEG crops whose noise follows the brightness
_QUALITIES = (20, 95)
_JPEG_SIGMA = 0.03  # what quality 50 counts for, beside the noise that was there before


def _field(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    """Returns a smooth random field of variance 1."""
    noise = rng.standard_normal(shape, np.float32)
    if not width:
        return noise
    impulse = gaussian_filter(np.eye(1, 15, 7)[0], width)
    return gaussian_filter(noise, (0, width, width), mode="wrap") / float(impulse @ impulse)


def _through_jpeg(planes: np.ndarray, quality: int, contrast: float, rng: np.random.Generator) -> np.ndarray:
    """At a random exposure, and with the blocks anywhere."""
    basis = colour_basis(len(planes))
    colours = np.einsum("kc,khw->hwc", basis, planes)
    gain = 255 * rng.uniform(0.5, 1.0) * math.sqrt(len(planes)) / contrast
    gain = min(gain, 255 / max(float(np.ptp(colours)), 1e-6))
    top, left = rng.integers(8, size=2)
    pixels = np.pad((colours - colours.min()) * gain, ((top, 8), (left, 8), (0, 0)), "reflect")
    file = io.BytesIO()
    Image.fromarray(np.rint(pixels).astype(np.uint8).squeeze()).save(file, "JPEG", quality=quality)
    stored = np.asarray(Image.open(file), np.float32).reshape(pixels.shape)[top:-8, left:-8]
    return np.einsum("kc,hwc->khw", basis, stored / gain + colours.min())


def with_real_noise(
    clean: np.ndarray, sigma: float, contrast: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Traits]:
    """A crop (C, H, W) → the noisy one, and the σ (C,) and the traits that describe its noise."""
    sigmas = np.full(len(clean), sigma, np.float32)
    if rng.random() < WHITE:
        return clean + sigma * _field(clean.shape, 0, rng), sigmas, Traits()
    is_jpeg = rng.random() < 0.5
    width = rng.uniform(*_WIDTHS) if rng.random() < (0.25 if is_jpeg else 0.85) else 0.0
    if rng.random() < 0.6:  # demosaicing leaves less noise in the colours than in the brightness
        sigmas[1:] *= rng.uniform(0.25, 1.1)
    sigmas *= 0.5 if is_jpeg else 1.0
    noise = sigmas[:, None, None] * _field(clean.shape, width, rng)
    if rng.random() < _UNEVEN:
        noise *= np.sqrt((1 + rng.uniform(-0.5, 2) * (clean[0] - clean[0].mean()) / contrast).clip(0.1))
    if not is_jpeg:
        return clean + noise, sigmas, Traits(math.exp(-0.25 / width**2) if width else 0.0)
    quality = int(rng.integers(*_QUALITIES))
    coarseness = 50 / quality if quality < 50 else (100 - quality) / 50
    noisy = _through_jpeg(clean + noise, quality, contrast, rng)
    return noisy, np.hypot(sigmas, _JPEG_SIGMA * coarseness * contrast), Traits(jpeg=1.0)
