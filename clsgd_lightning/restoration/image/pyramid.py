"""Planes (Z, H, W) at half their size and back, and the blend of the estimates from both sizes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.restoration.image.filters import Filter, filtered

_TAPS = 12
_FAINT_CORRELATED = 0.05  # `faint`, under correlated noise, of which a prior lets more through
_FROM_COARSE = 0.6  # the share of the low frequencies; more removes blotches, and rings at edges
_CLEAR = 1.3  # times the noise's variance


def _low_pass() -> np.ndarray:
    """A root-raised cosine: unlike the mean of 2×2 pixels it hardly blurs or aliases, and white noise stays white."""
    frequencies = np.linspace(0, 0.5, 513)
    roll_off = 0.4
    response = np.cos(np.pi / 2 * np.clip((4 * frequencies - 1 + roll_off) / (2 * roll_off), 0, 1))
    taps = (response * np.cos(2 * np.pi * frequencies * (np.arange(_TAPS)[:, None] - (_TAPS - 1) / 2))).sum(axis=1)
    return taps / taps.sum()


_LOW_PASS = _low_pass()
_DOWNSAMPLE = Filter((tuple(_LOW_PASS),), (1 - _TAPS // 2,), "symmetric", step=2)
_UPSAMPLE = Filter(tuple(tuple(2 * _LOW_PASS[p::2]) for p in (0, 1)), (-_TAPS // 4, 1 - _TAPS // 4), "symmetric")
_SOFTEN = Filter(((0.25, 0.5, 0.25),), (-1,), "edge")
PAIRS = Filter(((0.5, 0.5),), (0,), "edge", step=2)
_NINE = Filter(((1 / 9,) * 9,), (-4,), "edge")
_REPEAT = Filter(((1.0,), (1.0,)), (0, 0), "edge")


def downsample(plane: Tensor, kernel: Filter = _DOWNSAMPLE) -> Tensor:
    """(…, H, W) → (…, ⌈H/2⌉, ⌈W/2⌉)."""
    return filtered(plane, {-2: kernel, -1: kernel}, {axis: -(-plane.shape[axis] // 2) for axis in (-2, -1)})


def upsample(plane: Tensor, shape: torch.Size, kernel: Filter = _UPSAMPLE) -> Tensor:
    """The adjoint of `downsample`, with a gain of 1."""
    return filtered(plane, {-1: kernel, -2: kernel}, {axis: shape[axis] for axis in (-2, -1)})


def _blurred(plane: Tensor, kernel: Filter) -> Tensor:
    return filtered(plane, {-2: kernel, -1: kernel})


def blend(fine: Tensor, coarse: Tensor, noise: NoisePowerSpectrum, faint: float) -> Tensor:
    """Estimates from planes and from their halves → the coarse one, plus the fine one's detail where there is any.

    Patches keep their means, so the lowest frequencies come from the coarse estimate. Detail below a share
    `faint` of the noise's variance is what a prior lets through where there is none, as behind a microscope's optics.
    """
    pull, faint = (_FROM_COARSE, faint) if noise.is_white else (1.0, _FAINT_CORRELATED)
    fine = fine.add_(upsample(_blurred(coarse - downsample(fine), _SOFTEN), fine.shape), alpha=pull)
    detail = fine - upsample(coarse, fine.shape)
    energy = _blurred(downsample(detail.square(), PAIRS), _NINE)  # over 18×18 pixels
    dropped = energy.div_(faint * noise.sigma**2).square_().add_(1).reciprocal_()
    return fine.addcmul_(detail, upsample(dropped, fine.shape, _REPEAT), value=-1)


def detail_beyond(smooth: Tensor, noisy: Tensor, noise: NoisePowerSpectrum) -> float:
    """The energy that a smooth estimate lacks and that stands clear of the noise, as a share of the noise's."""
    energy = avg_pool2d((noisy - smooth).square_(), 8, ceil_mode=True).div_(noise.peak**2)
    return float(energy.sub_(_CLEAR).clamp_min_(0).mean())
