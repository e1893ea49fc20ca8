"""The level of the white noise in a trace. It lies under the whole spectrum, so the spectrum's floor bounds it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.special import gammainc, gammaincinv

_MAD = 0.6745  # of a standard normal
_MOST_SAMPLES = 1 << 16
_CONTRAST_WINDOW = 1024
_FRAMES = (64, 256, 2048)  # short ones see between the passes of a chirp, and long ones between lines
_SHORT_FRAMES = (12, 24, 48)
_LONGEST_FRAME = 8192
_FEWEST_QUIET = 100
_BANDS = 5
_LINE = 4.0  # a bin with more than this many times a band's power holds signal
_BELOW_A_LINE = 1 - _LINE / math.expm1(_LINE)  # the mean of an exponential variable, cut off there
_ONE_OVER_F = 0.9 / 0.5 - 1, 0.9 / 0.7 - 1  # the excess of the third and the fourth band over the last
_UNDER_A_SLOPE = 0.05  # of the power at its end; removing too little is the safe mistake
_SEGMENT = 128  # samples with one level
_STEADY = 9  # segments
_BURST = 1.8  # times the quietest level
_ALL_WHITE = 1.15  # a trace's variance, over that of its white part
_STEP = 1.5  # between the levels that are told apart


class Floor(NamedTuple):
    """`is_flat` is False if the spectrum still falls at its end, so that most of what is there is no white noise."""

    sigma: float
    is_flat: bool = True


def pieces_of(trace: np.ndarray, length: int, most: int = _MOST_SAMPLES) -> np.ndarray:
    """(n, length) in float64, without gaps, from all over the trace."""
    pieces = trace[: len(trace) // length * length].reshape(-1, length)
    pieces = pieces[:: max(1, pieces.size // (16 * most))]
    if not (is_finite := np.isfinite(pieces)).all():
        pieces = pieces[is_finite.all(axis=1)]
    return pieces[:: max(1, pieces.size // most)].astype(np.float64)


def _differences(trace: np.ndarray, order: int) -> np.ndarray:
    """White noise keeps its variance in them."""
    return np.diff(trace, order) / math.sqrt(math.comb(2 * order, order))


def quiet_level(powers: np.ndarray, freedom: int, limit: float, start: float = 0.5) -> tuple[float, int]:
    """The mean of those χ² variables that hold only noise, and their count. Each is below `limit` times that mean.

    The search begins at the quantile `start`.
    """
    powers = np.sort(powers, axis=None)
    sums = powers.cumsum()
    kept = gammainc(freedom / 2 + 1, freedom * limit / 2) / gammainc(freedom / 2, freedom * limit / 2)
    level = powers[int(start * len(powers))] / (2 * gammaincinv(freedom / 2, start) / freedom)
    for _ in range(30):
        count = max(min(_FEWEST_QUIET, len(powers) // 2), int(np.searchsorted(powers, limit * level)))
        level = sums[count - 1] / count / kept
    return float(level), count


def between_events(trace: np.ndarray, order: int, start: float = 0.2) -> tuple[float, float]:
    """σ², which no step or spike raises, and its relative error. The share `start` of the steps must be quiet."""
    steps = _differences(trace[: 4 * _MOST_SAMPLES].astype(np.float64, copy=False), order)
    steps = steps[np.isfinite(steps)]
    if len(steps) < 4:
        return math.inf, 0.0
    powers = steps[:: max(1, 2 * len(steps) // _MOST_SAMPLES)] ** 2
    ties = np.mean(powers <= 1e-8 * np.quantile(powers, 0.75))  # coarse rounding makes them, and they are no silence
    variance, count = quiet_level(powers, 1, 6.0, min(0.5, start + 4 * ties))
    return variance, 3 / math.sqrt(count)


def _spectra(frames: np.ndarray) -> np.ndarray:
    """Returns the power spectrum of each frame, such that white noise has its variance in every bin."""
    window = np.hanning(frames.shape[1] + 2)[1:-1]
    centred = frames - frames.mean(axis=1, keepdims=True)
    return np.abs(rfft(centred * window)[:, 1:-1]) ** 2 / (window @ window)


def _between_lines(trace: np.ndarray, length: int) -> tuple[np.ndarray, float] | None:
    """The power of each fifth of the spectrum, which no tone or chirp raises, and its relative error."""
    overlapping = [pieces_of(trace[start:], length, _MOST_SAMPLES // 4) for start in (0, length // 2)]
    spectra = _spectra(np.concatenate(overlapping))
    if len(spectra) < 2:
        return None
    powers = []
    for band in np.array_split(spectra, _BANDS, axis=1):
        power = np.median(band) / math.log(2)
        powers.append(band[band <= _LINE * power].mean() / _BELOW_A_LINE)
    return np.array(powers), 1.7 / math.sqrt(spectra.size / _BANDS)


def floor_between_lines(trace: np.ndarray) -> float:
    """The deviation of all that is white in a trace, pulses included."""
    found = _between_lines(trace, _FRAMES[0])
    return math.sqrt(found[0].min()) if found else 0.0


def _between_both(trace: np.ndarray, length: int) -> tuple[float, float]:
    """σ² and its relative error, from the quiet cells of a spectrogram, which lie between events and between lines."""
    starts = range(0, length, length // 4)
    cells = _spectra(np.concatenate([pieces_of(trace[start:], length, _MOST_SAMPLES // 16) for start in starts]))
    if cells.size < 2 * _FEWEST_QUIET:
        return math.inf, 0.0
    variance, count = quiet_level(cells, 2, 2.5)
    return variance, 4 / math.sqrt(count)


def noise_floor(trace: np.ndarray) -> Floor:
    """Returns the least of several estimates of the noise, as each is too high for some signals. Gaps are NaN."""
    singles = [between_events(trace, order) for order in (4, 2, 1)]
    singles += [_between_both(trace, length) for length in (*_SHORT_FRAMES, np.clip(len(trace), 64, _LONGEST_FRAME))]
    bands = [found for length in _FRAMES if (found := _between_lines(trace, length))]
    if not bands:
        return Floor(math.sqrt(singles[0][0]) if math.isfinite(singles[0][0]) else 0.0)
    # Of estimates that differ by chance alone, the least would be too low.
    values, errors = np.transpose([*singles, *((power, error) for powers, error in bands for power in powers)])
    agree = values <= (values * np.exp(3 * errors)).min() * np.exp(errors)
    floor = float(np.average(values[agree], weights=errors[agree].clip(1e-3) ** -2))

    # Where the spectrum falls to its very end, as 1/f does, some of its lowest stretch is signal too.
    *_, third, fourth, last = np.min([powers for powers, _ in bands], axis=0)
    chance = math.sqrt(2) * bands[0][1]
    if not floor or third < last * math.exp(3.5 * chance):
        return Floor(math.sqrt(floor))
    signal = min((third - last) / _ONE_OVER_F[0], (fourth - last * (1 + 1.5 * chance)) / _ONE_OVER_F[1])
    rest = min(floor, last - signal)
    return Floor(math.sqrt(rest)) if rest > floor / 2 else Floor(math.sqrt(_UNDER_A_SLOPE * floor), False)


def noise_of_trace(trace: np.ndarray) -> float:
    """σ of its white noise."""
    return noise_floor(trace).sigma


def noise_between(times: np.ndarray, values: np.ndarray) -> float:
    """Returns σ from what no cubic in time explains of five samples in a row."""
    times = times + 1e-6 * (times[-1] - times[0]) / len(times) * np.arange(len(times))  # which parts equal stamps
    spans = sliding_window_view(times, 5)
    weights = 1 / (spans[:, :, None] - spans[:, None] + np.eye(5)).prod(axis=2)  # of a divided difference
    powers = (weights * sliding_window_view(values, 5)).sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return math.sqrt(quiet_level(powers, 1, 6.0)[0])


def _classes(trace: np.ndarray) -> np.ndarray:
    """A whole number for each segment, which grows with the noise round it. Most segments have 0."""
    segments = trace[: len(trace) // _SEGMENT * _SEGMENT].reshape(-1, _SEGMENT)
    is_whole = np.isfinite(segments).all(axis=1)
    if is_whole.sum() < 2 * _STEADY:
        return np.zeros(1, int)
    whole = segments[is_whole]
    by_events = np.median(np.abs(_differences(whole, 4)), axis=1) / _MAD
    by_lines = np.sqrt(np.median(_spectra(whole)[:, _SEGMENT // 8 :], axis=1) / math.log(2))
    levels = median_filter(np.log(np.minimum(by_events, by_lines) + 1e-30), _STEADY, mode="mirror")
    classes = np.rint((levels - np.median(levels)) / math.log(_STEP)).astype(int)
    numbers, counts = np.unique(classes, return_counts=True)
    common = numbers[counts >= min(counts.max(), _STEADY // 2 + 1)]
    classes = common[(np.searchsorted(common, classes, "right") - 1).clip(0)]  # the rare take the next lower
    return classes[(is_whole.cumsum() - 1).clip(0)]


def noise_along(trace: np.ndarray) -> tuple[np.ndarray, bool]:
    """σ at each sample, or (1,) if it is steady, and whether the quietest stretches have a flat floor.

    A louder stretch has noise of its own only if that is white, and if it does not come and go, as a muscle's
    bursts do. Bursts are signal. If the trace has no other, so is the quiet between them.
    """
    classes = _classes(trace)
    if not np.ptp(classes):
        floor = noise_floor(trace)
        return np.array([floor.sigma]), floor.is_flat
    classes = np.repeat(classes, _SEGMENT)
    classes = np.pad(classes, (0, len(trace) - len(classes)), "edge")
    sigmas = np.empty(len(trace))
    floors: list[Floor] = []
    for number in np.unique(classes):
        own = classes == number
        floors.append(noise_floor(np.where(own, trace, np.nan)))
        sigmas[own] = floors[-1].sigma if floors[-1].is_flat else min(floor.sigma for floor in floors)
    is_loud = sigmas > _BURST * sigmas.min()
    if is_loud.any() and np.nanvar(trace) < _ALL_WHITE * np.mean(sigmas[np.isfinite(trace)] ** 2):
        return np.zeros(1), True
    has_burst = np.count_nonzero(np.diff(is_loud)) > is_loud[0] + 1  # it starts, and it ends
    if has_burst and is_loud.mean() < 0.5:
        return np.array([sigmas.min()]), floors[0].is_flat
    return sigmas, floors[0].is_flat


def contrast_of_trace(trace: np.ndarray, sigma: float = 0.0) -> float:
    """The usual deviation within a thousand samples, without the noise. A few artefacts do not count."""
    length = min(_CONTRAST_WINDOW, len(trace))
    pieces = trace[: len(trace) // length * length].reshape(-1, length)
    pieces = pieces[:: -(-pieces.size // (4 * _MOST_SAMPLES))].astype(np.float64)
    variances = [np.nanvar(piece) for piece in pieces if np.isfinite(piece).sum() > 1]
    if not variances:
        return 0.0
    variance = np.minimum(variances, np.quantile(variances, 0.9)).mean() or np.mean(variances)
    return math.sqrt(max(variance - sigma**2, sigma**2 / 4))
