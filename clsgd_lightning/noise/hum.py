"""Mains hum: lines at the multiples of 50 or 60 Hz that are there, and as strong, from start to end."""

import numpy as np

_MAINS = (50.0, 60.0)
_DRIFT = 0.004
_LOWEST_LINE = 200.0
_HIGHEST = 4000.0
_CHANGING = 1.5  # a sound's loud moments over its quiet ones, in power
_WEAK = 0.5  # hum's energy over the sound's
_SECONDS = 1.5  # over which a line keeps its strength and phase


def _lines(spectrum: np.ndarray, step: float, mains: float | None) -> list[float]:
    """The frequencies of the multiples that stand out, for the mains frequency under which most do."""
    from scipy.ndimage import median_filter  # slow to import

    top = min(len(spectrum), int(_HIGHEST / step))
    ratios = spectrum[:top] / (median_filter(spectrum[:top], 2 * int(10 / step) + 1) + 1e-300)
    bases = np.concatenate([x * np.linspace(1 - _DRIFT, 1 + _DRIFT, 161) for x in ([mains] if mains else _MAINS)])
    multiples = bases[:, None] * np.arange(1, int((top - 1) * step / bases.max()) + 1)
    heights = ratios[np.rint(multiples / step).astype(int)]
    best = np.log(heights.clip(10) / 10)[:, :12].sum(axis=1).argmax()
    # Hum shows in its first multiples. A note at 300 Hz does not.
    return multiples[best, heights[best] > 20].tolist() if (heights[best, :3] > 30).any() else []


def mains_of(lines: list[float]) -> int:
    return round(min(_MAINS, key=lambda mains: abs(lines[0] / round(lines[0] / mains) - mains)))


def shows_itself(hum: np.ndarray, rest: np.ndarray, lines: list[float], rate: int) -> bool:
    """Whether lines can only be hum: no note at twice the mains explains them, and the rest is a changing sound."""
    has_odd_multiple = any(round(line / mains_of(lines)) % 2 for line in lines)
    frame = rate // 10
    levels = np.square(rest[: len(rest) // frame * frame]).reshape(-1, frame).mean(axis=1)
    quiet, loud = np.quantile(levels, [0.1, 0.9])
    return bool(has_odd_multiple and loud > _CHANGING * quiet and np.square(hum).sum() < _WEAK * np.square(rest).sum())


def mains_hum(samples: np.ndarray, rate: int, mains: float | None = None) -> tuple[np.ndarray, list[float]]:
    """The hum in a mono sound (T,), and the frequencies of its lines."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    hum = np.zeros_like(samples)
    kept = list[float]()
    hop = rate // 50
    if len(samples) < 0.8 * rate or rate < 2000:
        return hum, kept
    # Bins are 0.1 Hz apart, and wider for the drift of a long recording to stay within them.
    size = min(len(samples), 5 * rate)
    pieces = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2]
    spectrum = np.square(np.abs(np.fft.rfft(pieces * np.hanning(size).astype(np.float32), 10 * rate))).mean(axis=0)
    padded = np.pad(samples, (0, -len(samples) % hop)).reshape(-1, hop)
    weights = gaussian_filter1d((np.arange(len(padded)) < len(samples) // hop) * 1.0, 3, mode="constant")
    for frequency in _lines(spectrum.astype(float), 0.1, mains):
        within, across = (
            np.exp(-2j * np.pi * frequency / rate * step * np.arange(n)) for step, n in ((1, hop), (hop, len(padded)))
        )
        raw = (padded @ within.astype(np.complex64)) * across * (2 / hop)
        raw[len(samples) // hop :] = 0
        local = gaussian_filter1d(raw, 3, mode="constant") / weights
        low, middle = np.quantile(np.abs(local), [0.12, 0.6])
        if low < 0.72 * middle:  # it swells or fades, as a note does
            continue
        # The median steps over notes that cross the line.
        span = min(int(50 * _SECONDS), len(local)) | 1
        steady = gaussian_filter1d(median_filter(local.real, span) + 1j * median_filter(local.imag, span), span / 6)
        slope = np.gradient(steady)[:, None] * ((np.arange(hop) + 0.5) / hop - 0.5)
        hum += (
            ((steady[:, None] + slope) * np.outer(across, within).conj()).real.ravel()[: len(samples)].astype(hum.dtype)
        )
        kept.append(frequency)
    if kept and kept[0] > _LOWEST_LINE:  # the first multiples were a note's, so the others are too
        return np.zeros_like(samples), []
    return hum, kept
