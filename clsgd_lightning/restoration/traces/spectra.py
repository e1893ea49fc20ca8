"""Short-time spectra of a float32 trace with white noise of σ = 1, and a filter in them for tones and chirps."""

import numpy as np
from scipy.fft import irfft, rfft

_FRAMES = (64, 256, 1024, 4096)
_THRESHOLD = 7.0  # in σ²


def _window(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)


def _frames_of(trace: np.ndarray, length: int) -> np.ndarray:
    hop = length // 2
    padded = np.pad(trace.astype(np.float32, copy=False), (hop, hop + -len(trace) % hop))
    return np.lib.stride_tricks.sliding_window_view(padded, length)[::hop]


def analysed(trace: np.ndarray, length: int) -> np.ndarray:
    """(frames, bins), where frames overlap by half. White noise keeps its variance in each bin."""
    return rfft(_frames_of(trace, length) * (_window(length) * np.float32((2 / length) ** 0.5)))


def synthesised(spectra: np.ndarray, samples: int) -> np.ndarray:
    hop = spectra.shape[1] - 1
    frames = irfft(spectra) * (_window(2 * hop) * np.float32(hop**0.5))
    return (frames[1:, :hop] + frames[:-1, hop:]).ravel()[:samples]


def coverage_of(known: np.ndarray, length: int) -> np.ndarray:
    """(frames, 1): the variance in each bin, if there is noise only where the trace is `known`."""
    return (_frames_of(known, length) @ (_window(length) ** 2 * np.float32(2 / length)))[:, None]


def spectrally_filtered(noisy: np.ndarray) -> np.ndarray:
    """At the length of frames that needs the fewest bins, a threshold guides a Wiener filter."""
    views = [analysed(noisy, length) for length in _FRAMES]
    spectra = min(views, key=lambda view: np.minimum(np.abs(view) ** 2, _THRESHOLD).mean())
    first = synthesised(spectra * (np.abs(spectra) ** 2 > _THRESHOLD), len(noisy))
    # In frames that are shifted against the first, so that what passed the threshold by chance fades.
    length, shift = 2 * spectra.shape[1] - 2, (spectra.shape[1] - 1) // 2
    guide, spectra = (analysed(np.pad(trace, (shift, 0)), length) for trace in (first, noisy))
    powers = np.abs(guide) ** 2
    return synthesised(spectra * (powers / (powers + 1)), shift + len(noisy))[shift:]
