"""What an image's power spectrum says of its degradation, if the scene's own falls off as a power law."""

import numpy as np
from scipy.fft import fft2, fftfreq
from scipy.optimize import minimize
from scipy.signal.windows import tukey

_SIDE = 192  # of the crop that is looked at
_SLOPES = (1.8, 3.6)  # the exponents of the power law that scenes have
_BANDS = ((0.12, 0.2), (0.27, 0.35), (0.42, 0.5))  # in cycles a pixel
_LEAST_BEND = 0.35  # in log₂ of the power. Nine in ten photographs have over 0.65 with antialiasing, and less without


def busiest_crop(plane: np.ndarray, side: int = _SIDE) -> tuple[slice, ...]:
    """Where a plane varies the most."""
    starts = [np.linspace(0, max(0, length - side), min(8, 1 + length // side), dtype=int) for length in plane.shape]
    places = [np.s_[top : top + side, left : left + side] for top in starts[0] for left in starts[1]]
    return max(places, key=lambda place: float(np.abs(plane[place][2::2] - plane[place][:-2:2]).sum()))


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
