"""Small blocks of an image in the DCT basis, and the power in the most homogeneous of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch.nn.functional import embedding_bag

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE

_BASIS = patch_basis(BLOCK_SIDE).numpy()
ROWS, COLUMNS = (index.ravel()[1:] for index in np.indices((BLOCK_SIDE, BLOCK_SIDE)))
RADIUS = np.hypot(ROWS, COLUMNS)
FINEST = ROWS + COLUMNS > BLOCK_SIDE
_EVEN = (ROWS + COLUMNS) % 2 == 0
# A block holds a hot pixel if its finest frequencies have this many times the usual energy, and one pixel this share.
_SPIKE_ENERGY = 30
_SPIKE_SHARE = 0.4


class Blocks(NamedTuple):
    """means (C, n) and coefficients (C, n, 63). `overlap` of them hold as many pixels as one that stands alone."""

    means: np.ndarray
    coefficients: np.ndarray
    overlap: float


def bin_2x2(tile: np.ndarray) -> np.ndarray:
    """The means of 2×2 pixels of (…, H, W)."""
    even = tile[..., : tile.shape[-2] // 2 * 2, : tile.shape[-1] // 2 * 2]
    rows = even[..., ::2, :] + even[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """In torch: NumPy's BLAS threads would go on spinning against the denoiser's."""
    matrix = torch.from_numpy(left)
    return (matrix @ torch.from_numpy(right).to(matrix)).numpy()


def blocks_of(tiles: Sequence[np.ndarray], count: int) -> Blocks:
    """About `count` blocks of tiles (C, H, W), without those that hold a NaN."""
    area = sum(tile[0].size for tile in tiles)
    stride = max(2, round(math.sqrt(area / count)))
    if stride % 4 == 0:  # all would sit alike on JPEG's blocks
        stride += 1
    views = []
    for tile in tiles:
        if min(tile.shape[1:]) >= BLOCK_SIDE:
            every_block = sliding_window_view(tile, (BLOCK_SIDE, BLOCK_SIDE), (1, 2))
            views.append(every_block[:, ::stride, ::stride].reshape(len(tile), -1, BLOCK_SIDE**2))
    pixels = np.concatenate([np.empty((len(tiles[0]), 0, BLOCK_SIDE**2), tiles[0].dtype), *views], axis=1)
    means = pixels.mean(axis=2)
    pixels -= means[..., None]
    whole = np.isfinite(means).all(axis=0)
    coefficients = product(pixels if whole.all() else pixels[:, whole], _BASIS.T)
    return Blocks(means[:, whole], coefficients, max(1.0, (BLOCK_SIDE / stride) ** 2))


def without_spikes(blocks: Blocks) -> Blocks:
    """A hot pixel has a flat spectrum too, and would pass for strong noise at a high brightness."""
    finest = product(np.square(blocks.coefficients), FINEST).sum(axis=0)
    if not finest.any():
        return blocks
    suspects = np.flatnonzero(finest > _SPIKE_ENERGY * np.median(finest[finest > 0]))
    energies = np.square(product(blocks.coefficients[:, suspects], _BASIS)).sum(axis=0)
    spikes = suspects[energies.max(axis=1) > _SPIKE_SHARE * energies.sum(axis=1)]
    if not spikes.size:
        return blocks
    return Blocks(np.delete(blocks.means, spikes, 1), np.delete(blocks.coefficients, spikes, 1), blocks.overlap)


def texture_energy(power: np.ndarray) -> np.ndarray:
    """(n, 63) → (2, n): each block's energy in the two halves of its coefficients, laid out like a chessboard."""
    typical = np.sort(power[:: max(1, len(power) // 64)], axis=0)
    typical = typical[len(typical) // 2]
    weights = 1 / np.sqrt(typical + 1e-3 * typical.mean() + 1e-20)
    energies = np.stack([product(power, (half & ~FINEST) * weights) for half in (_EVEN, ~_EVEN)])
    return np.maximum(energies, energies[::-1] / 6)  # an edge through the centre falls wholly into one half


def homogeneous_power(
    power: np.ndarray, energies: np.ndarray, share: float, fewest: float, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Power (n, 63) and its `texture_energy` → the mean power (63,) in the most homogeneous blocks, and which ones.

    Each half of the coefficients picks the blocks in which the other half is measured. Gaussian noise
    is independent between the two, so picking does not bias it (Ponomarenko et al., 2007).
    """
    energies = energies if among is None else energies[:, among]
    count = min(energies.shape[1], max(1, round(fewest), round(share * energies.shape[1])))
    chosen = np.argpartition(energies, count - 1, axis=1)[:, :count]
    chosen = chosen if among is None else among[chosen]
    by_even, by_odd = embedding_bag(torch.from_numpy(chosen), torch.from_numpy(power), mode="sum").numpy() / count
    return np.where(_EVEN, by_odd, by_even), chosen.ravel()
