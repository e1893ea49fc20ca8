"""What an image's power spectrum says of its degradation, if the scene's own falls off as a power law."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.fft import fft2, fftfreq
from scipy.optimize import minimize
from scipy.signal import convolve2d
from scipy.signal.windows import tukey

_FINEST = np.array([1, -4, 6, -4, 1], np.float32) / 70**0.5  # keeps the variance of white noise
_SHOT_NOISE = 3.0  # how much the variance grows from the darkest to the brightest, over what it is there
_SIDE = 192  # of the crop that is looked at
_SLOPES = (1.8, 3.6)  # the exponents of the power law that scenes have
_BANDS = ((0.12, 0.2), (0.27, 0.35), (0.42, 0.5))  # in cycles a pixel
_LEAST_BEND = 0.35  # in log₂ of the power. Nine in ten photographs have over 0.65 with antialiasing, and less without


def busiest_crop(plane: np.ndarray, side: int = _SIDE) -> tuple[slice, ...]:
    """Where a plane varies the most."""
    starts = [np.linspace(0, max(0, length - side), min(8, 1 + length // side), dtype=int) for length in plane.shape]
    places = [np.s_[top : top + side, left : left + side] for top in starts[0] for left in starts[1]]
    return max(places, key=lambda place: float(np.abs(plane[place][2::2] - plane[place][:-2:2]).sum()))


def finest_power(slices: np.ndarray) -> np.ndarray:
    """Returns the squares at the finest frequencies of slices (Z, H, W), where blur leaves only noise."""
    return ndimage.convolve(slices, np.outer(_FINEST, _FINEST)[None]) ** 2


def noise_under_blur(blurred: np.ndarray, kernel: np.ndarray) -> float:
    """Returns the σ of white noise in a plane, or 0 if the kernel lets too much of the finest frequencies through."""
    if np.linalg.norm(convolve2d(kernel, np.outer(_FINEST, _FINEST))) > 0.003:
        return 0.0
    return 1.48 * float(np.median(finest_power(blurred[busiest_crop(blurred)][None]))) ** 0.5


class ShotNoise(NamedTuple):
    """Noise of variance dark_noise² + gain·(level − black), where the gain is the worth of one count."""

    gain: float
    black: float
    dark_noise: float


def shot_noise_of(blurred: np.ndarray, sigmas: np.ndarray, zero: float | None) -> ShotNoise | None:
    """Returns the noise of a plane in which no light is at least `zero`, if that is mostly white shot noise.

    `sigmas` come from flat blocks, of which spots have none. They tell only whether the noise is correlated.
    """
    crop = busiest_crop(blurred, 512)
    known = ndimage.minimum_filter(np.isfinite(sigmas[crop]), 5)
    levels, power = ndimage.gaussian_filter(blurred[crop], 1)[known], finest_power(blurred[crop][None])[0][known]
    if (
        zero is None
        or len(levels) < 100
        or not np.ptp(levels)
        or power.mean() < 0.3 * np.mean(sigmas[crop][known] ** 2)
    ):
        return None
    darkest = np.quantile(levels, 0.01)
    variances = np.ones_like(levels)
    for _ in range(3):
        count, least = np.polyfit(levels - darkest, power, 1, w=1 / variances)
        variances = np.maximum(least + count * (levels - darkest), 0.1 * power.mean() + 1e-30)
    if count * (levels.max() - darkest) <= _SHOT_NOISE * max(0, least):
        return None
    black = float(np.clip(darkest - least / count, zero, max(zero, darkest)))
    return ShotNoise(float(count), black, float(max(0, least - count * (darkest - black))) ** 0.5)


class Periodogram:
    """The periodogram of the busiest part of a plane. White noise has its variance at every frequency."""

    def __init__(self, plane: np.ndarray) -> None:
        crop = plane[busiest_crop(plane)].astype(float)
        window = np.outer(*(tukey(length, 0.5) for length in crop.shape))
        self.power = np.abs(fft2((crop - np.average(crop, weights=window)) * window)) ** 2 / np.square(window).sum()
        self.frequencies = np.abs(np.meshgrid(*map(fftfreq, crop.shape), indexing="ij"))

    def misfit(self, kernel: np.ndarray) -> float:
        """Minus the mean log-likelihood of a frequency under that blur (Whittle, 1953, doi:10.1007/BF02590998)."""
        radii = np.hypot(*self.frequencies)
        used = (radii > 0.03) & (np.arange(radii.shape[1]) <= radii.shape[1] // 2)
        power = self.power[used] / self.power[used].mean()
        gains = np.abs(fft2(kernel / kernel.sum(), radii.shape))[used] ** 2
        log_radii = np.log(radii[used] / 0.1)

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            level, slope, noise = parameters
            scene = gains * np.exp(level - slope * log_radii)
            model = scene + np.exp(noise)
            pulls = (1 - power / model) / model
            gradient = [(pulls * scene).mean(), -(pulls * scene * log_radii).mean(), pulls.mean() * np.exp(noise)]
            return float(np.mean(np.log(model) + power / model)), np.array(gradient)

        start = np.array([0.0, 2.5, np.log(np.quantile(power, 0.2) + 1e-12)])
        return float(minimize(loss, start, jac=True, bounds=[(-30, 30), _SLOPES, (-30, 5)]).fun)

    def is_aliased(self, sigma: float) -> bool:
        """Whether it fails to bend down at the finest frequencies, as antialiasing makes it, and noise is not why."""
        finest = self.frequencies.max(axis=0)
        low, middle, high = (np.log2(self.power[(finest > a) & (finest <= b)] + 1e-30).mean() for a, b in _BANDS)
        return bool((middle - high) - 0.4 * (low - middle) < _LEAST_BEND and sigma**2 < 2**high)
