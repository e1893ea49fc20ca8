"""The Fourier kernels in plain torch, a tile at a time: for any device, for float64, and as the others' reference."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def _tile_for(tensor: Tensor) -> int:
    return 512 if tensor.is_cpu else 8192


def _exact_dtype(tensor: Tensor) -> torch.dtype:
    """float64 where the user lets torch multiply float32 in fewer bits, since a phase has none to spare."""
    products = torch.backends.cuda.matmul if tensor.is_cuda else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    is_coarse = products.fp32_precision in ("tf32", "bf16") and not tensor.is_mps
    return torch.float64 if is_coarse else tensor.dtype


def _without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


def tiled_wave_sums(columns: Tensor, rows: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Σ_i a_i cos⟨rows_i, columns_l⟩ and Σ_i b_i sin⟨…⟩, as (2, m)."""
    tile = _tile_for(columns)
    columns, rows, a, b = (tensor.to(_exact_dtype(columns)) for tensor in (columns, rows, a, b))
    wide = torch.float32 if columns.is_mps else torch.float64
    sums = torch.zeros(2, len(columns), dtype=wide, device=columns.device)
    with _without_autocast(columns.device):
        for first in range(0, len(columns), tile):
            block = slice(first, first + tile)
            for part, a_part, b_part in zip(rows.split(tile), a.split(tile), b.split(tile), strict=True):
                phases = columns[block] @ part.T
                sums[0, block] += phases.cos() @ a_part
                sums[1, block] += phases.sin_() @ b_part
    return sums


def tiled_wave_gradients(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """−Σ_l |r_l| sin(⟨ω_l, p_i⟩ + arg r_l) ω_l, as (P, d)."""
    tile = _tile_for(points)
    gradient = torch.zeros_like(points)
    points, frequencies = (tensor.to(_exact_dtype(points)) for tensor in (points, frequencies))
    shifts = residual.angle().to(points.dtype)
    pulls = -residual.abs().to(points.dtype)[:, None] * frequencies
    with _without_autocast(points.device):
        for first in range(0, len(points), tile):
            block = slice(first, first + tile)
            for some, shift, pull in zip(frequencies.split(tile), shifts.split(tile), pulls.split(tile), strict=True):
                gradient[block] += torch.addmm(shift, points[block], some.T).sin_() @ pull
    return gradient
