"""Denoising a sound with no prior but the recording: Wiener filters at several frame lengths.

Each filter learns the signal's variance at each time and frequency from the neighbouring ones. Where short
frames leave less doubt than long ones, as at a click or an attack, they get the say.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

_FRAME_SECONDS = (0.002, 0.012, 0.045, 0.18)
_OVERLAP = 4
_MARGIN = 1.7  # on the noise's power, so that its own peaks do not ring through
_PREFERENCE = 3.0
_PASSES = 2
_CLEARLY_SIGNAL = 5.0


class _Frames:
    def __init__(self, noisy: Tensor, size: int, noise: np.ndarray) -> None:
        self.size = size
        self.length = len(noisy)
        self.window = torch.hann_window(size, device=noisy.device)
        self.spectra = self.analyse(noisy)
        # A short frame's bin is as wide as many of those that the noise was measured in.
        edges = ((np.arange(size // 2 + 2) - 0.5) / (size // 2) * (len(noise) - 1) + 0.5).clip(0, len(noise))
        means = np.diff(np.interp(edges, np.arange(len(noise) + 1), np.cumsum([0, *noise]))) / np.diff(edges)
        self.noise = torch.from_numpy(means.clip(1e-20) * 0.375 * size).to(noisy)[:, None]

    def analyse(self, wave: Tensor) -> Tensor:
        hop = self.size // _OVERLAP
        return torch.stft(wave, self.size, hop, window=self.window, pad_mode="constant", return_complex=True)

    def synthesise(self, spectra: Tensor) -> Tensor:
        return torch.istft(spectra, self.size, self.size // _OVERLAP, window=self.window, length=self.length)

    def ratios(self, spectra: Tensor) -> Tensor:
        return (spectra.real.square() + spectra.imag.square()).div_(self.noise)

    def filtered(self, ratios: Tensor) -> tuple[Tensor, Tensor]:
        """From ratios of signal to noise (F, frames): the estimate (T,), and the variance that it leaves (T,)."""
        gains = ratios / (ratios + 1)
        wave = self.synthesise(self.spectra * gains)
        doubt = ((gains + 0.002) * self.noise).mean(dim=0) / self.size
        steps = (len(doubt) - 1) * (self.size // _OVERLAP) + 1
        doubt = interpolate(doubt[None, None], steps, mode="linear", align_corners=True)
        return wave, pad(doubt, (0, self.length - steps), mode="replicate")[0, 0]


def _smoothed(values: Tensor, bins: int, frames: int) -> Tensor:
    return avg_pool2d(values[None], (bins, frames), 1, (bins // 2, frames // 2), count_include_pad=False)[0]


def _combined(results: list[tuple[Tensor, Tensor]]) -> Tensor:
    waves, doubts = (torch.stack(parts) for parts in zip(*results, strict=True))
    weights = (doubts.amin(dim=0) / doubts).pow_(_PREFERENCE)
    return (waves * weights).sum(dim=0) / weights.sum(dim=0)


@torch.no_grad()
def denoise_spectrally(noisy: Tensor, rate: int, noise: np.ndarray) -> Tensor:
    """A mono sound (T,) with a peak of about 1. `noise` (F,) is as `sound_spectrum` gives it."""
    sizes = sorted({max(16, 2 ** round(math.log2(seconds * rate))) for seconds in _FRAME_SECONDS})
    views = [_Frames(noisy, size, noise) for size in sizes if size == sizes[0] or size <= len(noisy)]
    first = (_smoothed(view.ratios(view.spectra), 3, 5).sub_(_MARGIN).clamp_min_(0) for view in views)
    estimate = _combined([view.filtered(ratios) for view, ratios in zip(views, first, strict=True)])
    for _ in range(_PASSES):
        estimate = _combined([view.filtered(view.ratios(view.analyse(estimate))) for view in views])
    # Frames that miss a click have no doubt about it. Whatever stands clear of the noise is given back.
    for view in views[:2]:
        removed = view.analyse(noisy - estimate)
        estimate += view.synthesise(
            removed * (1 - _CLEARLY_SIGNAL / _smoothed(view.ratios(removed), 7, 1)).clamp_min_(0).sqrt_()
        )
    return estimate
