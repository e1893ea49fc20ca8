"""One pass of a convolutional prior over grey planes, in tiles that leave no seams."""

import math

import torch
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.spans import Tile, even_cuts, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.restoration.vectors import gain_into_range

_SIDE = 176  # of a tile on the CPU; larger ones waste less on their margins, and leave the cache
_SIDE_ON_ACCELERATORS = 2048
_LARGEST_CHANGE = 5.0  # in σ; noise explains no more, whatever a network makes of a star that it has never seen


@torch.no_grad()
def convolution_pass(
    planes: Tensor, prior: ConvolutionalPrior, sigma: float, progress: Progress | None = None
) -> Tensor:
    """Planes (Z, H, W) with white noise σ, each on its own."""
    gain = gain_into_range(prior, sigma)
    strength = prior.estimator.strength(gain * sigma)
    side = _SIDE if planes.is_cpu else _SIDE_ON_ACCELERATORS
    cuts = [even_cuts(length, math.ceil(length / side), multiple=8) for length in planes.shape[1:]]
    tiles = overlapping_tiles(cuts, prior.reach)
    result = torch.empty_like(planes)

    def fill(job: tuple[int, Tile]) -> None:
        index, tile = job
        noisy = gain * planes[index][tile.wide]
        change = (prior.posterior_mean(noisy[None], gain * sigma)[0] - noisy)[tile.inner] / gain
        change = change.nan_to_num().clamp(-_LARGEST_CHANGE * sigma, _LARGEST_CHANGE * sigma)
        result[index][tile.kept] = planes[index][tile.kept] + strength * change
        if progress:
            progress(1 / (len(planes) * len(tiles)))

    list((on_threads if planes.is_cpu else map)(fill, [(z, tile) for z in range(len(planes)) for tile in tiles]))
    return result
