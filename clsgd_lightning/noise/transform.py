"""From pixels to planes whose noise is even, and back without bias."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from clsgd_lightning.arrays import rounded
from clsgd_lightning.noise.curve import Curve
from clsgd_lightning.noise.held import sample_of

_CHUNK = 1 << 16
_REACH = 1e6  # in σ; float32 cannot tell noise apart any further out
_LONE = 6.0
_FAR = 12.0


def _chunks(plane: np.ndarray) -> Iterator[slice]:
    """Rows that fit the processor's cache."""
    rows = max(1, _CHUNK // plane.shape[1])
    return (slice(top, top + rows) for top in range(0, len(plane), rows))


def _filled(plane: Tensor, known: Tensor) -> Tensor:
    """(1, 1, H, W), smoothly continued from where `known` is 1, through ever smaller copies of it."""
    if known.all() or plane.numel() == 1:
        return plane * known
    sums, weights = (avg_pool2d(pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2)), 2) for x in (plane * known, known))
    coarse = _filled(sums / weights.clamp_min(1e-6), (weights > 0).float())
    guess = interpolate(coarse, scale_factor=2, mode="bilinear")[..., : plane.shape[2], : plane.shape[3]]
    return torch.where(known > 0, plane, guess)


def filled(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A float32 plane (H, W), continued smoothly from where it is `known`."""
    values, weights = (torch.from_numpy(x)[None, None].float() for x in (np.where(known, plane, 0), known))
    return _filled(values, weights)[0, 0].numpy()


def _lone_pixels(plane: np.ndarray, sigma: float) -> np.ndarray:
    """Hot and dead pixels: those far above, or far below, all eight neighbours."""
    lone = np.zeros(plane.shape, bool)
    if min(plane.shape) < 3:
        return lone
    padded = np.pad(plane, 1, mode="reflect")
    rows, columns = np.divmod(np.flatnonzero(np.abs(plane - padded[1:-1, 2:]) > _LONE * sigma), plane.shape[1])
    around = np.stack([padded[rows + y, columns + x] for y in range(3) for x in range(3) if (y, x) != (1, 1)])
    top, bottom = around.max(axis=0), around.min(axis=0)
    gap = np.maximum(plane[rows, columns] - top, bottom - plane[rows, columns])
    lone[rows, columns] = gap > np.maximum(_LONE * sigma, 0.5 * (top - bottom))
    return lone


def stabilise(channel: np.ndarray, curve: Curve, held: np.ndarray, sigma: float) -> np.ndarray:
    """A channel (H, W) → float32 about 0, with noise σ throughout. Lone pixels are added to `held`.

    Held pixels that lie far from their surroundings are filled from them, so that they leak nothing.
    """
    values = sample_of(channel)[~sample_of(held).astype(bool)]
    centre = curve.stabilise(np.median(values)) if values.size else 0.0
    plane = np.empty(channel.shape, np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in _chunks(channel):
            plane[rows] = (curve.stabilise(channel[rows].astype(np.float64)) - centre).clip(-_REACH, _REACH)
    if held.any():
        np.nan_to_num(plane, copy=False, nan=_REACH)
    held |= _lone_pixels(plane, sigma)
    if held.any():
        guess = filled(plane, ~held)
        np.copyto(plane, guess, where=np.abs(plane - guess) > _FAR * sigma)
    return plane


def _bias(channel: np.ndarray, change: np.ndarray, curve: Curve, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stabilised levels d, and what f⁻¹(d) lacks there.

    That is the mean of f⁻¹(d + r) over the residuals r, less its tangent at d. The image's own
    residuals are used, as in Duan's smearing estimate, so it holds for few photons and clipped noise too.
    The mean brightness is kept.
    """
    count = 1 << 16
    known = ~sample_of(held, count).astype(bool)
    values, changes = sample_of(channel, count)[known], sample_of(change, count)[known]
    levels = curve.stabilise(values) + changes
    estimates = curve.invert(levels)
    slopes = np.sqrt(curve.variance(estimates))
    gaps = values - estimates + slopes * (changes - np.average(changes, weights=slopes))
    groups = np.array_split(np.argsort(levels), max(1, min(24, len(levels) // 500)))
    return np.array([levels[group].mean() for group in groups]), np.array([gaps[group].mean() for group in groups])


def unstabilise(channel: np.ndarray, change: np.ndarray, curve: Curve, held: np.ndarray, out: np.ndarray) -> None:
    """Writes the channel (H, W) to `out`, after a `change` to its stabilised values."""
    if held.all():
        return
    bias = None if curve.is_level else _bias(channel, change, curve, held)
    for rows in _chunks(channel):
        values = np.where(held[rows], 0, channel[rows]).astype(np.float64)
        if bias is None:
            values += change[rows] * np.sqrt(curve.variances[0])
        else:
            levels = curve.stabilise(values) + change[rows]
            values = curve.invert(levels) + np.interp(levels, *bias)
        np.copyto(out[rows], rounded(values, out.dtype), where=~held[rows])
