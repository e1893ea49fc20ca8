"""A plane at half its size and back, and the blend of the estimates from both sizes."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from clsgd_lightning.noise.spectrum import Spectrum

_TAPS = 12
_FAINT_DETAIL, _FAINT_CORRELATED = 0.02, 0.05  # shares of the noise's variance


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
    """(H, W) → (⌈H/2⌉, ⌈W/2⌉)."""
    margin = _TAPS // 2 - 1
    for axis in (0, 1):
        plane = _filtered(_mirrored(plane, margin, margin + plane.shape[axis] % 2, axis), _filter().tolist(), axis, 2)
    return plane


def doubled(plane: Tensor, shape: torch.Size) -> Tensor:
    """The adjoint of `halved`, with a gain of 1."""
    taps, margin = (2 * _filter()).tolist(), _TAPS // 4
    for axis in (1, 0):
        padded = _mirrored(plane, margin, margin, axis)
        phases = [
            _filtered(padded.narrow(axis, phase, padded.shape[axis] - 1), taps[phase::2], axis, 1) for phase in (0, 1)
        ]
        plane = torch.stack(phases, axis + 1).flatten(axis, axis + 1)
    return plane[: shape[0], : shape[1]]


def _blurred(plane: Tensor, taps: list[float]) -> Tensor:
    padded = pad(plane[None], (len(taps) // 2,) * 4, mode="replicate")[0]
    return _filtered(_filtered(padded, taps, 0, 1), taps, 1, 1)


def blend(fine: Tensor, coarse: Tensor, noise: Spectrum) -> Tensor:
    """Estimates from a plane and from its half → the coarse one, plus the fine one's detail where there is any.

    Patches keep their means, so the lowest frequencies always come from the coarse estimate. Detail
    far fainter than the noise is what a prior lets through where there is none, as behind a microscope's optics.
    """
    fine = fine + doubled(_blurred(coarse - halved(fine), [0.25, 0.5, 0.25]), fine.shape)
    detail = fine - doubled(coarse, fine.shape)
    energy = avg_pool2d((detail / noise.sigma).square_()[None], 2, ceil_mode=True)[0]
    faint = _FAINT_DETAIL if noise.is_white else _FAINT_CORRELATED
    dropped = 1 / (1 + (_blurred(energy, [1 / 9] * 9) / faint) ** 2)
    dropped = interpolate(dropped[None, None], scale_factor=2, mode="bilinear")[0, 0]
    return fine.addcmul_(detail, dropped[: fine.shape[0], : fine.shape[1]], value=-1)
