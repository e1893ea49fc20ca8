"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013, doi:10.1109/GlobalSIP.2013.6737048)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.planes import prior_pass
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.restoration.inverse.operators import Masking, Operator
from clsgd_lightning.signals.dataset import seeded

_ITERATIONS = dict(zip(QUALITY_NAMES, (6, 12, 24), strict=True))
_LEAST_NOISE = 0.0025  # of the contrast, about what 8 bits leave; it keeps the data step well conditioned
_LAST_ERROR = 0.012  # of the contrast: what the last denoiser step may have taken from the data
_RELAXATION = 1.4  # so few iterations need long steps


@dataclass(frozen=True)
class Schedule:
    """The denoiser's σ falls from `start` to `end` times the contrast. `weight` is the prior's against the data."""

    start: float
    end: float
    weight: float


_DEBLURRING = Schedule(start=0.2, end=0.06, weight=0.55)
_INPAINTING = Schedule(start=0.16, end=0.05, weight=0.6)
_UPSCALING = Schedule(start=0.16, end=0.04, weight=0.4)


@dataclass(frozen=True)
class _Chain:
    """σ falls as in a `Schedule`, and `excess` times that is added. It is `length` times as long as ADMM."""

    start: float
    end: float
    excess: float
    length: int
    burn_in: float


_CHAIN = _Chain(start=0.2, end=0.07, excess=0.8, length=3, burn_in=0.4)
_CHAIN_FOR_MASKS = _Chain(start=0.2, end=0.1, excess=1.2, length=8, burn_in=0.1)


def pnp_admm(
    prox_data: Callable[[np.ndarray, float, np.ndarray], np.ndarray],
    denoiser: Callable[[np.ndarray, float, int], np.ndarray],
    x0: np.ndarray,
    sigmas: Sequence[float],
) -> np.ndarray:
    """Plug-and-play ADMM. For each σ: x ← prox(z − u), relaxed; z ← D(x + u, σ); u ← u + x − z.

    Parameters
    ----------
    prox_data
        (anchor, σ, the last x) → the x that fits the data, pulled towards the anchor.
    denoiser
        (x, σ, the step's number) → z.
    x0
        The first guess.
    sigmas
        The denoiser's noise level at each step.

    Returns
    -------
    ndarray
        The last z.

    Examples
    --------
    >>> fit_twos = lambda anchor, sigma, guess: (2 + anchor) / 2
    >>> shrink = lambda x, sigma, step: x / 2
    >>> pnp_admm(fit_twos, shrink, np.zeros(1), [1.0] * 30).round(3)
    array([1.])
    """
    x = z = x0
    dual = np.zeros_like(x0)
    for step, sigma in enumerate(sigmas):
        x = prox_data(z - dual, sigma, x)
        relaxed = z + _RELAXATION * (x - z)
        z = denoiser(relaxed + dual, sigma, step)
        dual += relaxed - z
    return z


def _data_step(
    operator: Operator,
    y: np.ndarray,
    weights: np.ndarray,
    anchor: np.ndarray,
    pull: float,
    start: np.ndarray,
    steps: int = 12,
) -> np.ndarray:
    """argmin Σ weights·(Ax − y)² + pull·‖x − anchor‖²."""
    right = operator.adjoint(weights * y) + pull * anchor
    if isinstance(operator, Masking):  # the system is diagonal
        return right / (operator.adjoint(weights) + np.float32(pull))

    def normal(flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(anchor.shape)
        return (operator.adjoint(weights * operator.forward(x)) + pull * x).ravel()

    system = LinearOperator((anchor.size, anchor.size), normal, dtype=np.float32)
    return cg(system, right.ravel(), start.ravel(), rtol=1e-5, maxiter=steps)[0].reshape(anchor.shape)


def _schedule_for(operator: Operator) -> Schedule:
    if isinstance(operator, Masking):
        return _INPAINTING
    return _UPSCALING if operator.loses_pixels else _DEBLURRING


def _noise_and_weights(sigmas: np.ndarray, prior: Prior) -> tuple[float, np.ndarray]:
    least = _LEAST_NOISE * prior.estimator.contrast
    noise = max(float(np.median(sigmas[np.isfinite(sigmas)])), least)
    return noise, np.square(noise / np.maximum(sigmas, max(noise / 3, least)), dtype=np.float32)


def restore_plane(
    y: np.ndarray, operator: Operator, prior: Prior, sigmas: np.ndarray, quality: str, progress: Progress | None = None
) -> np.ndarray:
    """y = Ax + noise, a float32 plane in the prior's units → the visible part of x.

    sigmas (H, W): each pixel's noise, infinite where it holds nothing.
    """
    schedule = _schedule_for(operator)
    iterations = _ITERATIONS[quality]
    stride = quality_named("default").stride(prior)
    start, end = (share * prior.estimator.contrast for share in (schedule.start, schedule.end))
    noise, weights = _noise_and_weights(sigmas, prior)

    def prox_data(anchor: np.ndarray, sigma: float, guess: np.ndarray) -> np.ndarray:
        return _data_step(operator, y, weights, anchor, schedule.weight * (noise / sigma) ** 2, guess)

    def denoiser(x: np.ndarray, sigma: float, step: int) -> np.ndarray:
        estimate = prior_pass(
            torch.from_numpy(x)[None].to(prior.device), prior, NoisePowerSpectrum.white(sigma), stride, step
        )
        if progress:
            progress(1 / iterations)
        return estimate[0].cpu().numpy()

    levels = np.geomspace(max(start, 2 * noise), max(end, noise), iterations).tolist()
    x = pnp_admm(prox_data, denoiser, operator.first_guess(y), levels)
    if isinstance(operator, Masking):
        return np.where(operator.known & (sigmas == 0), y, x)
    return operator.visible(prox_data(x, _LAST_ERROR * prior.estimator.contrast, x))


def mean_of_samples(
    y: np.ndarray, operator: Operator, prior: Prior, sigmas: np.ndarray, quality: str, progress: Progress | None = None
) -> np.ndarray:
    """As `restore_plane`, by the mean of a chain that adds noise, denoises, and fits the data.

    A network that has only seen noise misreads ADMM's errors, which are none. Zhu et al. (2023), arXiv:2305.08995.
    """
    chain = _CHAIN_FOR_MASKS if isinstance(operator, Masking) else _CHAIN
    steps = _ITERATIONS[quality] * chain.length
    noise, weights = _noise_and_weights(sigmas, prior)
    rng = seeded("chain")
    x = operator.first_guess(y)
    total = np.zeros_like(x)
    first = round(chain.burn_in * steps)
    for step, sigma in enumerate(np.geomspace(chain.start, chain.end, steps) * prior.estimator.contrast):
        noisy = torch.from_numpy(x + np.float32(chain.excess * sigma) * rng.standard_normal(x.shape, np.float32))
        estimate = prior_pass(noisy[None].to(prior.device), prior, NoisePowerSpectrum.white(sigma), 1, step)
        x = _data_step(operator, y, weights, estimate[0].cpu().numpy(), float(0.3 * (noise / sigma) ** 2), x, 6)
        total += x * (step >= first)
        if progress:
            progress(1 / steps)
    mean = total / (steps - first)
    return (
        np.where(operator.known & (sigmas == 0), y, mean) if isinstance(operator, Masking) else operator.visible(mean)
    )
