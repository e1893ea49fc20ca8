"""Denoising under a map of the noise's level: results for a ladder of levels, blended by the map."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.spans import even_cuts, overlapping_tiles

_RUNG = 1.5  # between two levels; closer ones gain little, and each costs a pass
_SIDE = 384
_MARGIN = 32
_ROOM = 12  # pixels around the places that need a level


def _span(needed: Tensor) -> slice:
    places = needed.nonzero()
    return slice(max(0, int(places[0]) - _ROOM), int(places[-1]) + 1 + _ROOM)


def blended_changes(
    planes: Tensor, factors: Tensor, changes_for: Callable[[Tensor, float], Tensor], progress: Progress | None
) -> Tensor:
    """The changes for planes (C, Z, H, W) whose noise is `factors` (Z, H, W) times the model's.

    changes_for(part, factor) gives those for even noise. Each level is run only where it is needed.
    """
    changes = torch.zeros_like(planes)
    top = float(factors.max())
    rungs = (top / factors).log() / math.log(_RUNG)  # infinite where there is no noise
    cuts = [even_cuts(side, max(1, round(side / _SIDE))) for side in planes.shape[2:]]
    tiles = overlapping_tiles(cuts, _MARGIN)
    for tile in tiles:
        own = rungs[:, *tile.wide]
        part = planes[:, :, *tile.wide]
        total = torch.zeros_like(part)
        kept = rungs[:, *tile.kept]
        kept = kept[kept.isfinite()].clamp_max(10)
        for rung in torch.cat([kept.floor(), kept.ceil()]).unique().tolist():
            weights = (1 - (own - rung).abs()).clamp_min(0).nan_to_num()
            if weights.any():
                box = _span(weights.any(dim=(0, 2))), _span(weights.any(dim=(0, 1)))
                total[:, :, *box] += weights[:, *box] * changes_for(part[:, :, *box].clone(), top / _RUNG**rung)
        changes[:, :, *tile.kept] = total[:, :, *tile.inner]
        if progress:
            progress(1 / len(tiles))
    return changes
