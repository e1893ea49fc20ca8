"""Deconvolving stacks of any size, a block at a time."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from clsgd_lightning.compute.memory import release_after
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.compute.spans import Tile, even_cuts, overlapping_spans, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads, one_at_a_time, serial_torch
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images.picture import Frames, Picture
from clsgd_lightning.formats.levels import full_scale
from clsgd_lightning.noise.invalid_pixels import invalid_pixels
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.file import is_packaged
from clsgd_lightning.restoration.inverse.checks import Findings
from clsgd_lightning.restoration.inverse.deconvolution import deconvolved
from clsgd_lightning.restoration.inverse.evidence import busiest_crop, finest_power
from clsgd_lightning.restoration.inverse.hot_pixels import hot_pixels, without_hot_pixels
from clsgd_lightning.restoration.noise_choice import noise_of
from clsgd_lightning.restoration.options import Options

log = logging.getLogger(__name__)

_STEPS = dict(zip(QUALITY_NAMES, (25, 55, 90), strict=True))
_VOXELS_IN_A_SLAB = 48_000_000  # of whole planes, read at once
_VOXELS_IN_A_BLOCK = 2_000_000
_SAMPLED_SLICES = 16
_FEWEST_FOR_HOT_PIXELS = 5  # slices
_DARK = 3.0  # how much further the objects reach below the usual level than above it
_SAMPLED_SIDE = 512
_BRIGHTNESSES = (0.3, 0.7, 0.9, 0.98, 0.997)  # the quantiles between which the noise is measured
_LEAST_NOISE = 0.002  # of the contrast
_MISFIT = 1.6  # in σ, where the stack is bright, after the default number of steps. Fewer leave more


@dataclass(frozen=True)
class _Channel:
    """What all blocks of one channel share. Nothing is darker than the `floor`, and `sigma` is the typical noise.

    For dark objects on a bright ground, `sign` is −1, and nothing is brighter than the floor.
    """

    model: NoiseModel
    floor: float
    sigma: float
    least_sigma: float
    sign: int
    is_hot: np.ndarray

    def deviations(self, values: np.ndarray) -> np.ndarray:
        return self.model.deviation(0, ndimage.uniform_filter(values, 3)).clip(self.least_sigma).astype(np.float32)


def _local_mean(slices: np.ndarray) -> np.ndarray:
    return ndimage.convolve(slices, np.full((1, 5, 5), 1 / 25, np.float32))  # which keeps a NaN to its place


def _noise_of_blurred(slices: np.ndarray) -> NoiseModel:
    """Blur leaves only noise at the finest frequencies, even on bright beads, where no block is flat."""
    finest = finest_power(slices)
    levels = _local_mean(slices)
    is_measured = np.isfinite(finest) & (finest > 1e-12 * np.square(levels))
    levels, finest = levels[is_measured], finest[is_measured]
    if len(levels) < 100 or not np.ptp(levels):
        return NoiseModel.white(0.0)
    bins = np.searchsorted(np.quantile(levels, _BRIGHTNESSES), levels)
    counts = np.bincount(bins)
    means, variances = (np.bincount(bins, values)[counts > 30] / counts[counts > 30] for values in (levels, finest))
    function = NoiseLevelFunction(tuple(means), tuple(np.maximum.accumulate(variances)))
    return NoiseModel((function,), (NoisePowerSpectrum.white(),), typical=(float(np.median(levels)),))


def _measured(frames: Frames, channel: int, options: Options) -> _Channel:
    indices = np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_SLICES).round().astype(int))
    slices = np.stack([frames.read(index, index + 1)[0, ..., channel] for index in indices])
    is_hot = hot_pixels(slices) & (len(slices) >= _FEWEST_FOR_HOT_PIXELS)
    slices = without_hot_pixels(slices, is_hot)
    slices = slices[:, *busiest_crop(np.nan_to_num(slices.max(axis=0).astype(np.float32)), _SAMPLED_SIDE)]
    if options.sigma is None and isinstance(options.noise, str):
        model = _noise_of_blurred(slices.astype(np.float32))
    else:
        tall = slices.reshape(-1, slices.shape[2], 1)
        model = noise_of(tall, invalid_pixels(tall), options.prior, options.sigma, options.noise, False)
    smooth = _local_mean(slices.astype(np.float32))
    smooth = smooth[np.isfinite(smooth)]
    if not smooth.size:
        raise UserError("The stack has no voxel to restore from.")
    darkest, usual, brightest = np.quantile(smooth, [0.001, 0.5, 0.999])
    sign = -1 if usual - darkest > _DARK * (brightest - usual) else 1
    low, middle, high = np.quantile(sign * smooth, [0.02, 0.5, 0.999])
    least = max(_LEAST_NOISE * float(high - low), 1e-6 * abs(float(high)), 1e-30)
    sigma = float(np.mean(model.deviation(0, smooth[::16]).clip(least) ** -2) ** -0.5)
    density = min(1.0, 4 * (middle - low) / (high - low + least))
    floor = float(low - 4 * density * (middle - low))  # blur has filled a dense volume's darkest places
    return _Channel(model, sign * (max(floor, 0.0) if low >= 0 else floor), sigma, least, sign, is_hot)


def _slab_restored(
    values: np.ndarray,
    unknown: np.ndarray,
    kernel: np.ndarray,
    channel: _Channel,
    options: Options,
    progress: Progress | None,
) -> tuple[np.ndarray, float]:
    """The result for slices (Z, H, W), and by how many σ it misses their brightest parts when it is blurred again."""
    side = max(math.isqrt(_VOXELS_IN_A_BLOCK // len(values)), 4 * max(kernel.shape[1:]))
    cuts = [[0, len(values)], *(even_cuts(length, math.ceil(length / side)) for length in values.shape[1:])]
    tiles = overlapping_tiles(cuts, max(kernel.shape[1:]) // 2 + 2)
    steps = _STEPS[options.quality or "default"]
    result = np.empty(values.shape, np.float32)

    def fill(tile: Tile) -> tuple[float, int]:
        known = ~unknown[tile.wide]
        y = np.nan_to_num(
            values[tile.wide].astype(np.float32), nan=channel.floor, posinf=channel.floor, neginf=channel.floor
        )
        weights = known * np.square(channel.sigma / channel.deviations(y))
        y = (y - np.float32(channel.floor)) / np.float32(channel.sign * channel.sigma)
        x, seen = deconvolved(y, weights, kernel, steps, options.prior.device)
        result[tile.kept] = channel.floor + channel.sign * channel.sigma * x[tile.inner]
        release_after(values.size)
        if progress:
            progress(1 / len(tiles))
        is_bright = known & (seen > 0.5 * np.quantile(seen[::2, ::2, ::2], 0.999))
        return float((weights * np.square(seen - y))[is_bright].sum()), int(is_bright.sum())

    errors, counts = np.sum(list((on_threads if options.prior.device.type == "cpu" else map)(fill, tiles)), axis=0)
    return np.where(unknown & ~(values > channel.floor), values, result), math.sqrt(errors / max(1, counts))


@serial_torch()
def deconvolve_picture(
    picture: Picture, kernel: np.ndarray, options: Options, findings: Findings, progress: Progress | None, out: Any
) -> Any:
    """Each channel of each stack with the same kernel (z, h, w). The result is in float32, and is `out` if given."""
    out = np.empty(picture.array.shape, np.float32) if out is None else out
    plane = picture.length("Y"), picture.length("X")
    if kernel.shape[1] > 2 * plane[0] or kernel.shape[2] > 2 * plane[1]:
        raise UserError(f"The kernel has shape {kernel.shape}. Its slices must be smaller than the stack's, {plane}.")
    if not is_packaged(options.prior):
        findings.doubts.append("A stack is deconvolved without a prior, so the one that was given is not used.")
    progress = progress and one_at_a_time(progress)
    for frames in picture.sequences():
        channels = {index: _measured(frames, index, options) for index in picture.data_channels}
        findings.noise = findings.noise or "; ".join(str(channel.model) for channel in channels.values())
        if hot := sum(np.count_nonzero(channel.is_hot) for channel in channels.values()):
            findings.notes.append(f"{hot:,} hot or dead pixels of the camera were filled in from their neighbours.")
        depth = max(_VOXELS_IN_A_SLAB // (math.prod(plane) * picture.length("C")), 2 * len(kernel))
        for kept, wide, inner in overlapping_spans(
            even_cuts(len(frames), math.ceil(len(frames) / depth)), len(kernel) // 2 + 2
        ):
            stored = frames.read(wide.start, wide.stop)
            unknown = ~np.isfinite(stored) if stored.dtype.kind == "f" else stored == full_scale(stored.dtype)
            if (missing := frames.missing(wide.start, stored)) is not None:
                unknown |= missing
            result = stored.astype(np.float32)
            share = part_of(progress, (kept.stop - kept.start) / picture.planes / len(channels))
            for index, channel in channels.items():
                parts = without_hot_pixels(stored[..., index], channel.is_hot), unknown[..., index] & ~channel.is_hot
                result[..., index], misfit = _slab_restored(*parts, kernel, channel, options, share)
                if misfit > _MISFIT * (1.5 if options.quality == "fast" else 1):
                    findings.doubts.append(
                        "The result, blurred again, does not match the stack. The PSF may be too wide, upside down, "
                        "or sampled at another spacing."
                    )
            frames.write(out, kept.start, result[inner])
    if options.sigma is None:
        log.info("Found %s.", findings.noise)
    return out


def overflows(result: Any, dtype: np.dtype) -> bool:
    """Whether deconvolution has gathered more light in some voxel than the input's type can hold."""
    return dtype.kind != "f" and any(
        np.nanmax(result[index]) > full_scale(dtype) + 0.5 for index in range(result.shape[0])
    )
