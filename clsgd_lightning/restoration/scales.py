"""Planes (Z, H, W) at half their size and back, and the blend of the estimates from both sizes."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from clsgd_lightning.noise.spectrum import Spectrum

_TAPS = 12
_FAINT_CORRELATED = 0.05
_FROM_COARSE = 0.6
_CLEAR = 1.3  # times the noise's variance


@cache
def _filter() -> Tensor:
    """A root-raised cosine: unlike the mean of 2×2 pixels it hardly blurs or aliases, and white noise stays white."""
    frequencies, roll_off = np.linspace(0, 0.5, 513), 0.4
    response = np.cos(np.pi / 2 * np.clip((4 * frequencies - 1 + roll_off) / (2 * roll_off), 0, 1))
    taps = (response * np.cos(2 * np.pi * frequencies * (np.arange(_TAPS)[:, None] - (_TAPS - 1) / 2))).sum(axis=1)
    return torch.from_numpy(taps / taps.sum()).float()


def _mirrored(plane: Tensor, before: int, after: int, axis: int) -> Tensor:
    length = plane.shape[axis]
    return torch.cat(
        [plane.narrow(axis, 0, before).flip(axis), plane, plane.narrow(axis, length - after, after).flip(axis)], axis
    )


def _filtered(plane: Tensor, taps: list[float], axis: int, step: int) -> Tensor:
    """Σ_k taps[k] · plane[k + step·i] along an axis, without a copy for each tap."""
    shifted = plane.unfold(axis, len(taps), step)
    total = shifted[..., 0] * taps[0]
    for index, tap in enumerate(taps[1:], 1):
        total.add_(shifted[..., index], alpha=tap)
    return total


def halved(plane: Tensor) -> Tensor:
    """(…, H, W) → (…, ⌈H/2⌉, ⌈W/2⌉)."""
    margin = _TAPS // 2 - 1
    for axis in (plane.ndim - 2, plane.ndim - 1):
        plane = _filtered(_mirrored(plane, margin, margin + plane.shape[axis] % 2, axis), _filter().tolist(), axis, 2)
    return plane


def doubled(plane: Tensor, shape: torch.Size) -> Tensor:
    """The adjoint of `halved`, with a gain of 1."""
    taps, margin = (2 * _filter()).tolist(), _TAPS // 4
    for axis in (2, 1):
        padded = _mirrored(plane, margin, margin, axis)
        phases = [
            _filtered(padded.narrow(axis, phase, padded.shape[axis] - 1), taps[phase::2], axis, 1) for phase in (0, 1)
        ]
        plane = torch.stack(phases, axis + 1).flatten(axis, axis + 1)
    return plane[:, : shape[1], : shape[2]]


def _blurred(plane: Tensor, taps: list[float]) -> Tensor:
    padded = pad(plane, (len(taps) // 2,) * 4, mode="replicate")
    return _filtered(_filtered(padded, taps, 1, 1), taps, 2, 1)


def _local_energy(detail: Tensor) -> Tensor:
    """The mean square over 18×18 pixels, at half size."""
    squares = detail.square()
    if squares.shape[1] % 2 or squares.shape[2] % 2:
        squares = pad(squares, (0, squares.shape[2] % 2, 0, squares.shape[1] % 2), mode="replicate")
    rows = squares[:, ::2] + squares[:, 1::2]
    return _blurred(rows[..., ::2] + rows[..., 1::2], [1 / 18] * 9)


def blend(fine: Tensor, coarse: Tensor, noise: Spectrum, faint: float) -> Tensor:
    """Estimates from planes and from their halves → the coarse one, plus the fine one's detail where there is any.

    Patches keep their means, so the lowest frequencies come from the coarse estimate. Detail below a share
    `faint` of the noise's variance is what a prior lets through where there is none, as behind a microscope's optics.
    """
    pull, faint = (_FROM_COARSE, faint) if noise.is_white else (1.0, _FAINT_CORRELATED)
    fine = fine.add_(doubled(_blurred(coarse - halved(fine), [0.25, 0.5, 0.25]), fine.shape), alpha=pull)
    detail = fine - doubled(coarse, fine.shape)
    dropped = _local_energy(detail).div_(faint * noise.sigma**2).square_().add_(1).reciprocal_()
    dropped = interpolate(dropped[None], scale_factor=2)[0, :, : fine.shape[1], : fine.shape[2]]
    return fine.addcmul_(detail, dropped, value=-1)


def detail_beyond(smooth: Tensor, noisy: Tensor, noise: Spectrum) -> float:
    """The energy that a smooth estimate lacks and that stands clear of the noise, as a share of the noise's."""
    energy = avg_pool2d((noisy - smooth).square_(), 8, ceil_mode=True).div_(noise.peak**2)
    return float(energy.sub_(_CLEAR).clamp_min_(0).mean())
