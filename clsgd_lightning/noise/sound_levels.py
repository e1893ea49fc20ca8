"""The level of a sound's noise over time: a fade, a quiet lead-in, two takes that were joined.

The signal raises any frame's level, but seldom for long. So the level is the lower envelope of the frames', and it is
trusted to rise only in frames whose spectrum has the shape of the noise's.
"""

from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.sounds import hiss_under, spectrogram

_BANDS = 12
_LONGEST_BURST = 1.5  # seconds; noise that is louder for less than this passes for signal
_SHORTEST_LULL = 0.25
_UNEVEN = 3.0  # in variance, between the loudest and the quietest stretch
_LIKE_NOISE = 2.5  # in variance, between a band and the frame's quiet ones
_FAINTEST = 1e-3  # of the strongest deviation
_NO_PARTIALS = 6.0  # one bin in a hundred of noise passes 4.6 times its power
_PAUSE = 1.5  # a frame's power over the noise's, below which it holds nothing else


class SoundLevels(NamedTuple):
    """Factors on the noise's deviation, at most 1, at `places` in samples."""

    places: np.ndarray
    factors: np.ndarray

    def at_samples(self, count: int) -> np.ndarray:
        return np.exp(np.interp(np.arange(count), self.places, np.log(self.factors)))


def _band_levels(power: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """(frames, bands), sorted in each frame. The median steps over a note's partials."""
    heard = shape > 1e-4 * np.quantile(shape, 0.7)  # a codec or a resampler leaves the top empty
    bands = np.array_split(power[:, heard] / shape[heard], _BANDS, axis=1)
    return np.sort(np.stack([np.median(band, axis=1) for band in bands], axis=1), axis=1) + 1e-300


def _lower_envelope(levels: np.ndarray, frames_a_second: float) -> np.ndarray:
    """A morphological opening, which keeps steps and ramps as they are."""
    from scipy.ndimage import grey_opening, median_filter  # slow to import

    steady = median_filter(levels, int(_SHORTEST_LULL * frames_a_second) | 1, mode="nearest")
    return grey_opening(steady, int(_LONGEST_BURST * frames_a_second) | 1, mode="reflect")


def sound_levels(samples: np.ndarray, rate: int) -> SoundLevels | None:
    """None if the noise of a mono sound (T,) is even."""
    from scipy.ndimage import maximum_filter1d

    power, places = spectrogram(samples, rate)
    frames_a_second = rate / (power.shape[1] - 1)
    if len(power) < _LONGEST_BURST * frames_a_second or power.shape[1] < 8 * _BANDS:
        return None
    shape = np.median(power, axis=0) + 1e-300
    for attempt in range(2):
        bands = _band_levels(power, shape)
        levels = bands[:, _BANDS // 3]
        envelope = _lower_envelope(levels, frames_a_second)
        if envelope.max() < _UNEVEN * envelope.min():
            return None
        if not attempt:
            shape = hiss_under(power / envelope[:, None], rate) + 1e-300
    is_noise = (bands[:, -_BANDS // 4] < _LIKE_NOISE * levels) & (levels < _LIKE_NOISE * envelope)
    if not is_noise.any():
        return None
    carried = np.exp(np.interp(places, places[is_noise], np.log(envelope[is_noise])))
    variances = np.minimum(carried, envelope)
    if variances.max() < _UNEVEN * variances.min():
        return None
    factors = np.sqrt(maximum_filter1d(variances, 3) / variances.max())  # a step must not amplify its loud side
    return SoundLevels(places, factors.clip(_FAINTEST))


def has_pause(samples: np.ndarray, rate: int, noise: np.ndarray) -> bool:
    """Whether some frames hold nothing but the `noise` (F,)."""
    power = spectrogram(samples, rate)[0]
    strongest = np.quantile(power / (noise + 1e-6 * noise.mean()), 0.99, axis=1)
    return bool(((power.mean(axis=1) < _PAUSE * noise.mean()) & (strongest < _NO_PARTIALS)).mean() > 0.1)
