"""The noise in a trace: its level, and mains hum."""

import math

import numpy as np

_MAD = 0.6745  # of a standard normal
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
_MOST_SAMPLES = 1 << 18
_PLATEAU = 1.3  # from one octave to the next, noise grows by less than this, and a signal by more
_CONTRAST_WINDOW = 1024
_MAINS = (50, 60)
_DRIFT = 0.012  # of the mains' frequency
_PROMINENCE = 4.0  # of a line in the spectrum, over its neighbours


def _pieces(trace: np.ndarray, length: int) -> np.ndarray:
    """(n, length) at most, in float64, from all over the trace."""
    length = min(length, len(trace))
    pieces = trace[: len(trace) // length * length].reshape(-1, length)
    return pieces[:: -(-pieces.size // _MOST_SAMPLES)].astype(np.float64)


def _robust_deviation(values: np.ndarray) -> float:
    """Gaps and constant stretches say nothing. Large values are the signal's, and are trimmed."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-9 * sizes.max(initial=0)] if (sizes == 0).mean() > 0.3 else sizes
    if not len(sizes):
        return 0.0
    kept = sizes[sizes <= 3 * np.median(sizes) / _MAD]
    return float(np.sqrt(np.mean(kept**2))) / 0.9866


def noise_of_trace(trace: np.ndarray) -> float:
    """σ at the finest octave. If a filter has emptied that, σ of the white noise that matches the first flat ones."""
    if len(trace) < 8 or not np.isfinite(trace).any():
        return 0.0
    pieces = _pieces(trace, 4096)
    levels: list[float] = []
    while len(levels) < 5 and pieces.shape[1] >= (64 if levels else 8):
        differences = sum(
            weight * pieces[:, shift:][:, : pieces.shape[1] - 4] for shift, weight in enumerate(_FOURTH_DIFFERENCE)
        )
        levels.append(_robust_deviation(np.asarray(differences)))
        pieces = (pieces[:, :-1:2] + pieces[:, 1::2]) / math.sqrt(2)
    flat = [level for level, coarser in zip(levels[:3], levels[1:], strict=False) if coarser < _PLATEAU * level]
    return flat[0] if flat else levels[0]


def contrast_of_trace(trace: np.ndarray, sigma: float = 0.0) -> float:
    """The usual deviation within a thousand samples, without the noise. A few artefacts do not count."""
    pieces = _pieces(trace, _CONTRAST_WINDOW)
    variances = [np.nanvar(piece) for piece in pieces if np.isfinite(piece).sum() > 1]
    if not variances:
        return 0.0
    variance = np.minimum(variances, np.quantile(variances, 0.9)).mean() or np.mean(variances)
    return math.sqrt(max(variance - sigma**2, sigma**2 / 4))


def hum_in(trace: np.ndarray, rate: float) -> list[float]:
    """The frequencies of the mains and their harmonics that stand out, in Hz."""
    pieces = _pieces(trace, min(round(4 * rate), len(trace) // 4) or 1)
    pieces = pieces[np.isfinite(pieces).all(axis=1)]
    if not len(pieces) or pieces.shape[1] < rate / 4 or pieces.shape[1] < 16:
        return []
    windowed = np.diff(pieces, axis=1) * np.hanning(pieces.shape[1] - 1)
    power = np.square(np.abs(np.fft.rfft(windowed, 4 * pieces.shape[1]))).mean(axis=0)
    frequencies = np.fft.rfftfreq(4 * pieces.shape[1], 1 / rate)
    resolution = rate / pieces.shape[1]

    def line_near(wanted: float) -> float | None:
        distances = np.abs(frequencies - wanted)
        near = np.flatnonzero(distances <= max(_DRIFT * wanted, resolution / 2))
        around = power[distances < max(4, 6 * resolution)]
        if wanted >= rate / 2 - resolution or not len(near):
            return None
        peak = near[power[near].argmax()]
        return float(frequencies[peak]) if power[peak] > (_PROMINENCE + 12 / len(pieces)) * np.median(around) else None

    found = [line for mains in _MAINS if (line := line_near(mains))]
    harmonics = [line_near(order * line) for line in found for order in range(2, 8)]
    return found + sorted({line for line in harmonics if line})
