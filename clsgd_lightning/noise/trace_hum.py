"""Mains hum in a trace: a narrow line that is weak beside a slower signal, and is none of that signal's harmonics.

A machine's own tone stands among other tones, or on noise that is as fast as itself.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from clsgd_lightning.noise.traces import noise_of_trace, pieces_of

MAINS = (50, 60)
_DRIFT = 0.008  # of the mains' frequency
_PROMINENCE = 4.0  # of a line in the spectrum, over its neighbours
_PADDING = 4  # bins in one step of the resolution
_STRONGEST = 1.0  # hum's power, against that of the slow signal
_SLOW = 0.4  # of the mains' frequency
_MOSTLY = 0.6  # the slow signal's share of all but the hum and the white noise
_OF_A_KIND = 0.1  # the power of a line's neighbours in a series of harmonics, against its own
_STEADY_SECONDS = 1.0  # over which its amplitude and phase are taken as steady
_STRONG_LINE = 0.5  # in σ²
_USUAL_RATES = (125, 128, 200, 250, 256, 300, 360, 400, 500, 512, 1000, 1024, 2000, 2048, 2500, 4000, 5000, 10_000)


class _Spectrum:
    """Frequencies are in cycles for each sample."""

    def __init__(self, pieces: np.ndarray) -> None:
        length = pieces.shape[1] - 1
        window = np.hanning(length)
        self.frequencies = np.fft.rfftfreq(_PADDING * length)
        # Differences keep the slow signal from leaking over everything.
        self.power = np.square(np.abs(np.fft.rfft(np.diff(pieces) * window, _PADDING * length))).mean(axis=0)
        gains = (2 * np.sin(np.pi * self.frequencies.clip(1 / length))) ** 2
        self.variances = 2 * self.power / gains / window.sum() ** 2  # of a tone in that bin
        self.variance = pieces.var()
        self.shares = self.variances * window.sum() ** 2 / (window @ window) / (_PADDING * length)  # of the variance
        around = median_filter(self.power, 32 * _PADDING + 1, mode="mirror")
        is_peak = self.power == maximum_filter1d(self.power, 2 * _PADDING + 1)
        self.lines = np.flatnonzero(is_peak & (self.power > (_PROMINENCE + 12 / len(pieces)) * around))

    def line_near(self, wanted: float) -> int | None:
        reach = max(_DRIFT * wanted, _PADDING / 2 * self.frequencies[1])
        near = self.lines[np.abs(self.frequencies[self.lines] - wanted) <= reach]
        return int(near[self.power[near].argmax()]) if len(near) else None

    def is_harmonic(self, line: int) -> bool:
        """Whether lines of like strength stand at one distance on both sides of it."""
        strengths = np.zeros(2 * len(self.power))
        strengths[self.lines] = self.variances[self.lines]
        strengths = maximum_filter1d(strengths, _PADDING + 1)
        distances = np.arange(2 * _PADDING, int(0.9 * line))
        products = strengths[line - distances] * strengths[line + distances]
        return bool(products.max(initial=0) > (_OF_A_KIND * self.variances[line]) ** 2)

    def with_multiples(self, line: int) -> list[int]:
        multiples = (self.line_near(order * self.frequencies[line]) for order in range(2, 8))
        return [line, *(multiple for multiple in multiples if multiple)]

    def rest(self, lines: list[int], sigma: float) -> float:
        """The variance of the signal beside those lines."""
        return float(self.variance - self.variances[lines].sum() - sigma**2)

    def is_hum(self, lines: list[int], sigma: float) -> bool:
        is_fast = self.frequencies > _SLOW * self.frequencies[lines[0]]
        slow = self.variance - self.shares[is_fast].sum() - sigma**2 * (1 - is_fast.mean())
        return bool(self.variances[lines].sum() < _STRONGEST * slow and slow > _MOSTLY * self.rest(lines, sigma))


def _spectrum_of(trace: np.ndarray, longest: float, shortest: float) -> _Spectrum | None:
    length = min(round(longest), len(trace) // 4)
    pieces = pieces_of(trace, length, 1 << 18) if length >= max(16, shortest) else ()
    return _Spectrum(np.asarray(pieces)) if len(pieces) else None


def hum_in(trace: np.ndarray, rate: float, mains: float | None = None) -> tuple[list[float], str | None]:
    """The frequencies to remove in Hz, and a doubt. If the `mains` are given, their lines are hum in any case."""
    lines: list[float] = []
    if (spectrum := _spectrum_of(trace, 4 * rate, rate / 4)) is None:
        return [mains] if mains and 2 * mains < rate else [], None
    for wanted in [mains] if mains else MAINS:
        line = spectrum.line_near(wanted / rate)
        if mains and not line:
            multiples = (spectrum.line_near(order * mains / rate) for order in range(2, 8))
            return [float(rate * spectrum.frequencies[multiple]) for multiple in multiples if multiple], None
        if not line or (not mains and spectrum.is_harmonic(line)):
            continue
        series = spectrum.with_multiples(line)
        if not mains and not spectrum.is_hum(series, noise_of_trace(trace)):
            return [], f"has a wave at {wanted} Hz, which is kept. If that is hum, give --hum {wanted}."
        lines += (rate * spectrum.frequencies[series]).tolist()
    return sorted(set(lines)), None


def without_hum(trace: np.ndarray, known: np.ndarray, lines: list[float], rate: float) -> np.ndarray:
    """Each line is shifted to zero frequency, where a moving mean finds it."""
    if not lines:
        return trace
    length = 2 * round(_STEADY_SECONDS * rate / 2) + 1

    def smoothed(values: np.ndarray) -> np.ndarray:
        once = uniform_filter1d(np.pad(values * known, length), length)
        return uniform_filter1d(once, length)[length:-length]

    coverage = np.maximum(smoothed(np.ones(len(trace))), 1e-3)
    for line in lines:
        quick = trace - uniform_filter1d(trace, 2 * round(4 * rate / line) + 1, mode="nearest")
        phases = 2 * np.pi * line / rate * np.arange(len(trace))
        trace = trace - sum(2 * smoothed(quick * wave) / coverage * wave for wave in (np.cos(phases), np.sin(phases)))
    return trace


def doubt_of_a_line(trace: np.ndarray) -> str | None:
    """For a trace of unknown rate, with a line that would be hum at one of the usual rates."""
    if (spectrum := _spectrum_of(trace, 4096, 256)) is None:
        return None
    lines = {line for rate in _USUAL_RATES for mains in MAINS if (line := spectrum.line_near(mains / rate))}
    sigma = noise_of_trace(trace)
    for line in sorted(lines, key=lambda line: -spectrum.variances[line]):
        variance, rest = spectrum.variances[line], spectrum.rest(spectrum.with_multiples(line), sigma)
        if _STRONG_LINE * sigma**2 < variance < 30 * rest and not spectrum.is_harmonic(line):
            period = 1 / spectrum.frequencies[line]
            return f"keeps a steady wave of {period:.3g} samples. If that is hum, give --rate, and if not, --hum off."
    return None
