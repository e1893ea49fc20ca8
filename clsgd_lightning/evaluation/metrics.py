"""Scores of a denoiser on clean examples, with seeded noise."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from skimage.metrics import structural_similarity

from clsgd_lightning.errors import DoubtfulResultWarning
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.audio.frames import denoise_bands
from clsgd_lightning.restoration.denoising import denoise
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.signals.bands import split_bands
from clsgd_lightning.signals.dataset import Example, seeded
from clsgd_lightning.signals.kind import Kind, kind_of

Denoiser = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Score:
    """`scores` are means over the examples; `noisy` and `estimates` are kept for the first few."""

    scores: dict[str, Any]
    noisy: list[np.ndarray]
    estimates: list[np.ndarray]


def add_noise(clean: np.ndarray, sigma: float, index: int = 0, seed: int = 0) -> np.ndarray:
    """White Gaussian noise, neither clipped nor rounded."""
    return (clean + sigma * seeded("noise", seed, index).standard_normal(clean.shape)).astype(clean.dtype)


def _decibels(error: np.ndarray) -> float:
    return float(10 * np.log10(max(np.mean(np.square(error, dtype=np.float64)), 1e-300)))


def snr_gain(clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> float:
    """10 log₁₀(‖noisy − clean‖² / ‖estimate − clean‖²).

    Parameters
    ----------
    clean, noisy, estimate
        Of one shape.

    Returns
    -------
    float
        In dB.

    Examples
    --------
    >>> round(snr_gain(np.zeros(4), np.ones(4), np.full(4, 0.1)))
    20
    """
    return _decibels(noisy - clean) - _decibels(estimate - clean)


def psnr(clean: np.ndarray, estimate: np.ndarray) -> float:
    """The peak signal-to-noise ratio, with peak 1.

    Parameters
    ----------
    clean
        The truth.
    estimate
        It is first clipped to [0, 1], or to the range of the truth if that is wider.

    Returns
    -------
    float
        In dB.

    Examples
    --------
    >>> round(psnr(np.zeros(4), np.full(4, 0.1)))
    20
    """
    return -_decibels(_clipped(clean, estimate) - clean)


def _clipped(clean: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    return estimate.clip(min(0, clean.min()), max(1, clean.max()))


def image_scores(clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
    scores = {"psnr_db": psnr(clean, estimate), "noisy_psnr_db": -_decibels(noisy - clean)}
    estimate = _clipped(clean, estimate)
    if min(clean.shape if is_volume(clean) else clean.shape[:2]) >= 11:
        options = {
            "gaussian_weights": True,
            "use_sample_covariance": False,
            "channel_axis": 2 if clean.ndim == 3 and not is_volume(clean) else None,
        }
        scores["ssim"] = float(structural_similarity(clean, estimate, data_range=1, **options))
    if clean.std() > 0:
        scores["contrast"] = float(estimate.std() / clean.std())
    return scores


def band_gain(prior: Prior, clean: np.ndarray, noisy: np.ndarray, sigma: float) -> float:
    """The SNR gain on the paper's three bands, rather than on their sum."""
    rate = prior.layout.rate or 0
    estimate = denoise_bands(torch.from_numpy(noisy).to(prior.device), prior, sigma).cpu().numpy()
    return snr_gain(split_bands(clean, rate), split_bands(noisy, rate), estimate)


def score(
    denoiser: Denoiser,
    examples: Sequence[Example],
    sigma: float,
    kind: Kind,
    seed: int = 0,
    more: Callable[[np.ndarray, np.ndarray], dict[str, float]] | None = None,
) -> Score:
    rows = []
    kept_noisy = []
    kept_estimates = []
    for index, example in enumerate(examples):
        scales = example.noise_scales
        noisy = add_noise(example.clean, sigma * scales, index, seed)
        with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):  # the score says more
            estimate = denoiser(noisy, sigma * scales).astype(noisy.dtype)
        weights = 1 / np.where(scales, scales, np.inf) if np.ndim(scales) else 1  # every noisy column counts alike
        is_known = ~np.isnan(example.clean)  # a table may have gaps
        row = {"snr_gain_db": snr_gain(*((signal * weights)[is_known] for signal in (example.clean, noisy, estimate)))}
        row |= kind.scores(example.clean, noisy, estimate)
        rows.append(row | (more(example.clean, noisy) if more else {}))
        if index < 3:
            kept_noisy.append(noisy)
            kept_estimates.append(estimate)
    means = {key: float(np.mean([row[key] for row in rows if key in row])) for key in rows[0]}
    named = [{"name": example.name, **row} for example, row in zip(examples, rows, strict=True)]
    scales = examples[0].noise_scales
    by_column = {"column_sigmas": (sigma * scales).tolist()} if np.ndim(scales) else {}
    return Score({"sigma": sigma, **by_column, **means, "examples": named}, kept_noisy, kept_estimates)


def denoiser_of(prior: Prior, quality: str | None = None) -> Denoiser:
    kind = kind_of(prior.layout)

    def denoiser(noisy: np.ndarray, sigma: float) -> np.ndarray:
        return denoise(noisy, prior, sigma, quality=quality, axes=kind.axes_of(noisy))

    return kind.denoiser_to_score(prior) or denoiser


def score_prior(
    prior: Prior, examples: Sequence[Example], sigma: float, quality: str | None = None, seed: int = 0
) -> Score:
    kind = kind_of(prior.layout)
    more = partial(kind.scores_of_prior, prior, sigma=sigma)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoiseRangeWarning)  # callers say it once, not for every example
        result = score(denoiser_of(prior, quality), examples, sigma, kind, seed, more)
    if prior.estimator.method == "variational":
        level = sigma / prior.layout.typical_unit
        result.scores["lambda"] = 2 * sigma**2 * prior.estimator.strength(level)
    return result
