"""The parts of an image that its noise is measured on, and whether its channels are a colour."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.noise.blocks import bin_2x2
from clsgd_lightning.noise.invalid_pixels import invalid_pixels, sample_of

MOST_PIXELS = 1 << 20
_TILE = 128
_MOST_SCATTERED = 0.35  # of the pixels; with more holes, borrowed pixels would correlate the noise
_FEWEST_WHOLE = 0.08  # of the blocks
# Correlations between channels above which they are a colour. Lower ones would mix separate fluorophores.
_SHARED_SCENE = 0.3
_SHARED_NOISE = 0.15


def sample_tiles(
    pixels: np.ndarray, budget: int = MOST_PIXELS, invalid: np.ndarray | None = None, borrowing: bool = True
) -> list[np.ndarray]:
    """Pixels (H, W, C) → float tiles (C, h, w) of about `budget` pixels in all, NaN where they are invalid."""
    height, width, _ = pixels.shape
    if invalid is None:
        invalid = invalid_pixels(pixels)
    places = [np.s_[:, :]]
    if height * width > 1.2 * budget:
        corners = [(top, left) for top in range(0, height, _TILE) for left in range(0, width, _TILE)]
        corners = [(top, left) for top, left in corners if not invalid[:, top : top + _TILE, left : left + _TILE].all()]
        chosen = np.random.default_rng(0).permutation(len(corners))[: max(1, budget // _TILE**2)]
        places = [np.s_[top : top + _TILE, left : left + _TILE] for top, left in (corners[i] for i in chosen)] or places
    tiles = [np.moveaxis(pixels[place], 2, 0).astype(np.result_type(pixels, np.float32), "C") for place in places]
    for tile, place in zip(tiles, places, strict=True):
        np.copyto(tile, np.nan, where=invalid[:, *place])
    if borrowing and _has_only_scattered_holes(tiles):
        for tile in tiles:
            _borrow_from_neighbours(tile)
    return tiles


def _has_only_scattered_holes(tiles: list[np.ndarray]) -> bool:
    """Whether most pixels are there, and yet hardly a block of 8×8 is whole."""
    holes = [np.isnan(tile).any(axis=0) for tile in tiles]
    if not 0 < np.mean([hole.mean() for hole in holes]) < _MOST_SCATTERED:
        return False
    in_blocks = np.concatenate([bin_2x2(bin_2x2(bin_2x2(hole.astype(np.float32)))).ravel() for hole in holes])
    return bool(np.count_nonzero(in_blocks == 0) < _FEWEST_WHOLE * in_blocks.size)


def _borrow_from_neighbours(tile: np.ndarray) -> None:
    """Fills holes with pixels a knight's move away, which have as much noise as the missing ones."""
    known = tile.copy()
    for shift in ((1, 2), (-2, 1), (-1, -2), (2, -1)):
        np.copyto(tile, np.roll(known, shift, (1, 2)), where=np.isnan(tile))


def normalised(tiles: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float, float]:
    """Float32 tiles of (x − centre) / unit, so that nothing after this sees the image's units."""
    values = np.concatenate([sample_of(tile, 1 + 8192 // len(tiles)) for tile in tiles])
    values = values[np.isfinite(values)]
    centre = float(np.median(values)) if values.size else 0.0
    distances = np.abs(values - centre)
    unit = float(np.median(distances[distances > 0])) if distances.any() else 1.0
    if not 1e-140 < unit < 1e140:
        raise UserError(f"The image's values differ by about {unit:.1g}, whose square no float can hold. Rescale them.")
    scaled = [np.empty(tile.shape, np.float32) for tile in tiles]
    for channel, out in zip(chain(*tiles), chain(*scaled), strict=True):
        shifted = np.subtract(channel, centre, dtype=np.float64)
        np.divide(shifted, unit, out=shifted).clip(-1e7, 1e7, out=out)
    return scaled, centre, unit


def is_colour(tiles: Sequence[np.ndarray]) -> bool:
    """Whether the first three channels show one scene, as in a photograph, rather than a fluorophore each."""
    if len(tiles[0]) not in (3, 4):
        return False
    tiles = normalised([tile[:3] for tile in tiles])[0]
    small = [bin_2x2(bin_2x2(tile)) for tile in tiles]
    steps = [tile[:, 2:, 2:] - tile[:, :-2, :-2] for tile in small]
    near, far = np.s_[:-2:5], np.s_[2::5]
    grain = [tile[:, far, far] + tile[:, near, near] - tile[:, far, near] - tile[:, near, far] for tile in tiles]
    # Either the scene or the noise is shared.
    return _channel_correlation(steps) > _SHARED_SCENE or _channel_correlation(grain) > _SHARED_NOISE


def _channel_correlation(tiles: list[np.ndarray]) -> float:
    """The lesser correlation of the second channel with its two neighbours, with outliers clipped."""
    values = np.hstack([tile.reshape(3, -1) for tile in tiles])
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < 16:
        return 0.0
    limits = np.quantile(np.abs(values), 0.99, axis=1, keepdims=True)
    values = values.clip(-limits, limits).astype(np.float64)
    norms = np.sqrt(np.square(values).sum(axis=1))
    return float(np.abs((values[[0, 2]] * values[1]).sum(axis=1) / (norms[[0, 2]] * norms[1] + 1e-30)).min())
