"""Denoising whole planes: the patch prior at several scales, and what refines it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.compute.memory import release_after
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.compute.spans import Tile, even_cuts, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.prior import NON_LOCAL, Prior
from clsgd_lightning.restoration.image.aggregation import corners
from clsgd_lightning.restoration.image.block_matching import Iteration
from clsgd_lightning.restoration.image.convolution import joint_pass
from clsgd_lightning.restoration.image.non_local import non_local_filter
from clsgd_lightning.restoration.image.patches import patch_pass
from clsgd_lightning.restoration.image.pyramid import blend, detail_beyond, downsample, upsample
from clsgd_lightning.restoration.image.qualities import LEAST, Quality
from clsgd_lightning.restoration.vectors import TILE

_COARSER_SCALES = 3  # more remove broader blotches, at little cost
_SMALLEST_SIDE = 28  # of a plane that is still downsampled
_SLICES_TOGETHER = 8  # in one DCT along Z; more gather more of a static scene, and smear a moving one
_VOXELS_AT_ONCE = 450_000  # in a tile; larger ones waste less on margins, and leave the cache
_MARGIN = 14  # of a tile, in pixels
# Fine detail in a colour difference, as a share of the noise's energy: below the first it is skipped, and
# below the second it gets the least effort.
_NO_DETAIL = 0.003
_LITTLE_DETAIL = 0.1


def prior_pass(
    planes: Tensor,
    prior: Prior,
    noise: NoisePowerSpectrum,
    stride: int,
    shift: int,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Tensor:
    """A prior of patches sees slices through a DCT along them, which gathers what they share into one plane."""
    if isinstance(prior, ConvolutionalPrior):
        return joint_pass(planes[None], prior, [noise], progress)[0]
    if len(planes) == 1 or prior.layout.patch[0] > 1:
        return patch_pass(planes, prior, noise, stride, shift, tile, progress)
    count = min(_SLICES_TOGETHER, len(planes))
    basis = frame_basis(count).to(planes.device)
    starts = corners(len(planes), count, count).tolist()
    result = torch.empty_like(planes)
    share = part_of(progress, 1 / len(starts))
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
    is_volume = len(noisy) > 1
    non_local = prior.estimator.refinement == NON_LOCAL
    passes = () if non_local or prior.is_convolutional else quality.passes
    iterations: tuple[Iteration, ...] = ()
    # Groups take correlated noise for white noise at its strongest. That is too crude where it lies at coarser scales.
    if (non_local or is_volume) and noise.downsampled().peak < noise.peak:
        iterations = quality.volume_iterations if is_volume else quality.iterations
    stride = quality.stride(prior, guiding=non_local and bool(iterations))
    pass_work = 1.3 / stride ** (3 if prior.layout.patch[0] > 1 else 2)
    work = (1 + len(passes)) * pass_work + sum(iteration.work for iteration in iterations)

    share = part_of(progress, pass_work / work)
    estimate = prior_pass(noisy, prior, noise, stride, 0, tile, share)
    for shift, (put_back, level) in enumerate(passes, 1):
        estimate = prior_pass(estimate.lerp_(noisy, put_back), prior, noise.scaled(level), stride, shift, tile, share)
    for index, iteration in enumerate(iterations):
        share = part_of(progress, iteration.work / work)
        estimate = non_local_filter(noisy, estimate, noise.peak, iteration, 2 * index, share)
    return estimate


def _tiles(shape: torch.Size, reach: int = 0) -> list[Tile]:
    """Returns tiles of planes (Z, H, W). They start on even pixels, so each has its own part of the coarser scale."""
    side = max(256, math.isqrt(_VOXELS_AT_ONCE // shape[0]))
    cuts = [even_cuts(length, max(1, round(length / side)), multiple=2) for length in shape[1:]]
    return overlapping_tiles([[0, shape[0]], *cuts], max(_MARGIN, reach + reach % 2))


def _under(coarse: Tensor, tile: Tile) -> Tensor:
    rows, columns = (slice(span.start // 2, (span.stop + 1) // 2) for span in tile.wide[1:])
    return coarse[:, rows, columns]


def denoise_plane(
    noisy: Tensor,
    prior: Prior,
    noise: NoisePowerSpectrum,
    quality: Quality,
    tile: int = TILE,
    progress: Progress | None = None,
    scale: int = 0,
    is_chroma: bool = False,
) -> Tensor:
    """A grey plane (H, W), or correlated slices (Z, H, W), in the prior's units."""
    if noisy.ndim == 2:
        return denoise_plane(noisy[None], prior, noise, quality, tile, progress, scale, is_chroma)[0]
    if prior.estimator.method == "variational":  # the paper's denoiser is one pass
        one_pass = prior_pass if prior.is_convolutional else patch_pass
        return one_pass(noisy, prior, noise, quality.stride(prior), 0, tile, progress)
    smooth = is_chroma and not quality.full_colour  # colour differences seldom have fine detail
    coarse = None
    if scale < _COARSER_SCALES and min(noisy.shape[1:]) >= _SMALLEST_SIDE and prior.estimator.refinement != "fine":
        share = 0.6 if smooth else 0.25
        coarse_progress = part_of(progress, share)
        coarse = denoise_plane(downsample(noisy), prior, noise.downsampled(), quality, tile, coarse_progress, scale + 1)
        progress = part_of(progress, 1 - share)

    release_after(noisy.numel())
    result = torch.empty_like(noisy)
    tiles = _tiles(noisy.shape, prior.reach)
    tick = part_of(progress, 1 / len(tiles))

    def fill(place: Tile) -> None:
        part = noisy[place.wide].contiguous()
        half = None if coarse is None else _under(coarse, place)
        detail = math.inf
        if smooth and half is not None:
            estimate = upsample(half, part.shape)
            detail = detail_beyond(estimate, part, noise)
        if detail > _NO_DETAIL:
            effort = quality if detail > _LITTLE_DETAIL else LEAST
            estimate = _at_one_scale(part, prior, noise, effort, tile, tick)
            if half is not None:
                estimate = blend(estimate, half, noise, quality.faint)
        elif tick:
            tick(1)
        result[place.kept] = estimate[place.inner]

    list((on_threads if noisy.is_cpu else map)(fill, tiles))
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
    if colour and isinstance(prior, ConvolutionalPrior) and prior.layout.channels == len(planes) > 1:
        scaled = (planes * gains[0]).view(len(planes), -1, *planes.shape[-2:]).to(prior.device)
        estimate = joint_pass(scaled, prior, [noise.scaled(gains[0]) for noise in spectra], progress)
        planes.copy_(estimate.sub_(scaled).div_(gains[0]).view(planes.shape))
        return
    efforts = [0.3 if colour and index in (1, 2) and not quality.full_colour else 1 for index in range(len(planes))]

    def replace_plane(index: int) -> None:
        plane = planes[index]
        noise = spectra[index]
        gain = gains[index]
        share = part_of(progress, efforts[index] / sum(efforts))
        if noise.sigma == 0:
            plane.zero_()
            if share:
                share(1)
            return
        scaled = plane.mul_(gain).to(prior.device)
        is_chroma = colour and index in (1, 2)
        estimate = denoise_plane(scaled, prior, noise.scaled(gain), quality, tile, share, is_chroma=is_chroma)
        torch.div(estimate.sub_(scaled).to(plane.device), gain, out=plane)

    # Large planes have parts enough for every thread, and would take too much memory side by side.
    side_by_side = prior.device.type == "cpu" and planes[0].numel() < 2 * _VOXELS_AT_ONCE
    list((on_threads if side_by_side else map)(replace_plane, range(len(planes))))
