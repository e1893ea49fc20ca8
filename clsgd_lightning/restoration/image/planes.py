"""Denoising whole planes: the patch prior at several scales, and what refines it."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import torch
from torch import Tensor

from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.aggregation import corners
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.restoration.image.non_local import non_local_filter
from clsgd_lightning.restoration.image.patches import TILE, patch_pass
from clsgd_lightning.restoration.image.pyramid import blend, detail_beyond, downsample, upsample
from clsgd_lightning.restoration.image.qualities import Quality
from clsgd_lightning.restoration.image.qualities import quality_named as quality_named

_HALVINGS = 3
_SMALLEST_SIDE = 28
_SLICES_TOGETHER = 8
_VOXELS_AT_ONCE = 450_000
_MARGIN = 20
_NO_DETAIL, _LITTLE_DETAIL = 0.003, 0.1


def _prior_pass(
    planes: Tensor,
    prior: Prior,
    noise: NoisePowerSpectrum,
    stride: int,
    shift: int,
    tile: int,
    progress: Progress | None,
) -> Tensor:
    """A flat prior sees like slices through a DCT along them, which gathers what they share into one plane."""
    if len(planes) == 1 or prior.layout.kind == "cubes":
        return patch_pass(planes, prior, noise, stride, shift, tile, progress)
    count = min(_SLICES_TOGETHER, len(planes))
    basis, starts = frame_basis(count).to(planes.device), corners(len(planes), count, count).tolist()
    result, share = torch.empty_like(planes), part_of(progress, 1 / len(starts))
    for start in starts:
        mixed = torch.tensordot(basis, planes[start : start + count], 1)
        mixed[:1] = count**0.5 * patch_pass(
            mixed[:1] / count**0.5, prior, noise.scaled(count**-0.5), stride, shift, tile
        )
        mixed[1:] = patch_pass(mixed[1:], prior, noise, stride, shift, tile, share)
        result[start : start + count] = torch.tensordot(basis.T, mixed, 1)
    return result


def _at_one_scale(
    noisy: Tensor, prior: Prior, noise: NoisePowerSpectrum, quality: Quality, tile: int, progress: Progress | None
) -> Tensor:
    volume, pooling = len(noisy) > 1, prior.estimator.refinement == "pooling"
    iterations = (quality.volume_iterations if volume else quality.iterations) * (pooling or volume)
    # Groups take correlated noise for white noise at its strongest. That is too crude where it lies at coarser scales.
    iterations *= noise.downsampled().peak < noise.peak
    passes, stride = () if pooling else quality.passes, quality.stride(prior, guiding=pooling and bool(iterations))
    pass_work = 1.3 / stride ** (3 if prior.layout.kind == "cubes" else 2)
    total = (1 + len(passes)) * pass_work + sum(settings.work for settings in iterations)

    estimate = _prior_pass(noisy, prior, noise, stride, 0, tile, share := part_of(progress, pass_work / total))
    for shift, (residual, level) in enumerate(passes, 1):
        estimate = _prior_pass(estimate.lerp_(noisy, residual), prior, noise.scaled(level), stride, shift, tile, share)
    for index, settings in enumerate(iterations):
        estimate = non_local_filter(
            noisy, estimate, noise.peak, settings, 2 * index, part_of(progress, settings.work / total)
        )
    return estimate


def _spans(length: int, side: int) -> Iterator[tuple[slice, slice, slice]]:
    """Even parts of an axis: each with its margins, the same at half size, and the part within them."""
    count = max(1, round(length / side))
    for start, stop in pairwise([length * index // count // 2 * 2 for index in range(count)] + [length]):
        low, high = max(0, start - _MARGIN), min(length, stop + _MARGIN)
        yield slice(low, high), slice(low // 2, (high + 1) // 2), slice(start - low, stop - low)


def denoise_plane(
    noisy: Tensor,
    prior: Prior,
    noise: NoisePowerSpectrum,
    quality: Quality,
    tile: int = TILE,
    progress: Progress | None = None,
    halvings: int = 0,
    is_chroma: bool = False,
) -> Tensor:
    """A grey plane (H, W), or like slices (Z, H, W), in the prior's units. `progress` gets shares that add up to 1."""
    if noisy.ndim == 2:
        return denoise_plane(noisy[None], prior, noise, quality, tile, progress, halvings, is_chroma)[0]
    if prior.estimator.method == "variational":  # the paper's denoiser is one pass
        return patch_pass(noisy, prior, noise, quality.stride(prior), 0, tile, progress)
    coarse, smooth = None, is_chroma and not quality.full_colour  # colour differences seldom have fine detail
    if halvings < _HALVINGS and min(noisy.shape[1:]) >= _SMALLEST_SIDE and prior.estimator.refinement != "fine":
        share = 0.6 if smooth else 0.25
        coarse = denoise_plane(
            downsample(noisy), prior, noise.downsampled(), quality, tile, part_of(progress, share), halvings + 1
        )
        progress = part_of(progress, 1 - share)
    side, result = max(256, math.isqrt(_VOXELS_AT_ONCE // len(noisy))), torch.empty_like(noisy)
    parts = list(product(_spans(noisy.shape[1], side), _spans(noisy.shape[2], side)))

    def fill(spans: tuple[tuple[slice, ...], ...]) -> None:
        (rows, half_rows, own_rows), (columns, half_columns, own_columns) = spans
        part, tick = noisy[:, rows, columns].contiguous(), part_of(progress, 1 / len(parts))
        half = None if coarse is None else coarse[:, half_rows, half_columns]
        detail = math.inf
        if smooth and half is not None:
            detail = detail_beyond(estimate := upsample(half, part.shape), part, noise)
        if detail > _NO_DETAIL:
            effort = quality if detail > _LITTLE_DETAIL else quality_named("fast")
            estimate = _at_one_scale(part, prior, noise, effort, tile, tick)
            estimate = estimate if half is None else blend(estimate, half, noise, quality.faint)
        elif tick:
            tick(1)
        result[:, rows, columns][:, own_rows, own_columns] = estimate[:, own_rows, own_columns]

    list((on_threads if noisy.is_cpu else map)(fill, parts))
    return result


def denoise_planes(
    planes: Tensor,
    prior: Prior,
    spectra: Sequence[NoisePowerSpectrum],
    quality: Quality,
    gains: Sequence[float],
    tile: int = TILE,
    progress: Progress | None = None,
    colour: bool = False,
) -> None:
    """Replaces float32 planes (C, H, W) or (C, Z, H, W) by the changes that denoise them.

    `gains` bring each to the prior's units. In a `colour`, planes 1 and 2 are the differences between the colours.
    """
    efforts = [0.3 if colour and index in (1, 2) and not quality.full_colour else 1 for index in range(len(planes))]

    def replace_plane(index: int) -> None:
        plane, noise, gain = planes[index], spectra[index], gains[index]
        share = part_of(progress, efforts[index] / sum(efforts))
        if noise.sigma == 0:
            plane.zero_()
            if share:
                share(1)
            return
        scaled, is_chroma = plane.mul_(gain).to(prior.device), colour and index in (1, 2)
        estimate = denoise_plane(scaled, prior, noise.scaled(gain), quality, tile, share, is_chroma=is_chroma)
        plane.copy_(estimate.sub_(scaled).div_(gain))

    # Large planes have parts enough for every thread, and would take too much memory side by side.
    side_by_side = prior.device.type == "cpu" and planes[0].numel() < 2 * _VOXELS_AT_ONCE
    list((on_threads if side_by_side else map)(replace_plane, range(len(planes))))
