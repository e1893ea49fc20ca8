"""The operator w ↦ Σ_i w_i exp(−j⟨ω_l, p_i⟩) and its adjoint. The m × P matrix is never stored."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def tiled_wave_sums(columns: Tensor, rows: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`fused.wave_sums` in plain torch, for any device and for float64."""
    tile = 512 if columns.is_cpu else 8192
    wide = torch.float32 if columns.device.type == "mps" else torch.float64
    sums = torch.zeros(2, len(columns), dtype=wide, device=columns.device)
    with torch.autocast(columns.device.type, enabled=False):
        for first in range(0, len(columns), tile):
            block = slice(first, first + tile)
            for part, a_part, b_part in zip(rows.split(tile), a.split(tile), b.split(tile), strict=True):
                phases = columns[block] @ part.T
                sums[0, block] += phases.cos() @ a_part
                sums[1, block] += phases.sin_() @ b_part
    return sums


def _wave_sums(columns: Tensor, rows: Tensor, a: Tensor, b: Tensor) -> Tensor:
    # The fused kernel checks no bounds.
    if columns.shape[1] != rows.shape[1] or not a.shape == b.shape == rows.shape[:1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (columns, rows, a))
        raise ValueError(f"Points, frequencies and weights do not fit together: {shapes}.")
    dtype = torch.promote_types(torch.promote_types(columns.dtype, rows.dtype), torch.float32)
    columns, rows, a, b = (tensor.detach().to(dtype) for tensor in (columns, rows, a, b))
    if not columns.is_cpu or dtype != torch.float32:
        return tiled_wave_sums(columns, rows, a, b)
    from clsgd_lightning.sketching import fused  # Numba is slow to import, and denoising does not need it

    if missing := -len(rows) % fused.ROWS:
        rows = pad(rows, (0, 0, 0, missing))
        a = pad(a, (0, missing))
        b = pad(b, (0, missing))
    sums = torch.zeros(2, len(columns), dtype=torch.float64)
    fused.wave_sums(*(tensor.contiguous().numpy() for tensor in (columns, rows, a, b, sums)))
    return sums


def fourier_sum(points: Tensor, frequencies: Tensor, weights: Tensor | None = None) -> Tensor:
    """Σ_i w_i exp(−j⟨ω_l, p_i⟩), without storing the m × P matrix.

    Parameters
    ----------
    points
        (P, d).
    frequencies
        (m, d).
    weights
        (P,). None is all ones.

    Returns
    -------
    Tensor
        Complex, (m,).

    Examples
    --------
    >>> round(fourier_sum(torch.zeros(5, 2), torch.ones(1, 2)).real.item(), 4)
    5.0
    """
    weights = points.new_ones(len(points)) if weights is None else weights
    return torch.complex(*_wave_sums(frequencies, points, weights, -weights))


def fourier_adjoint(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """Re Σ_l r_l exp(+j⟨ω_l, p_i⟩): points (P, d), frequencies (m, d), residual (m,) → (P,)."""
    residual = residual.resolve_conj()
    return _wave_sums(points, frequencies, residual.real, -residual.imag).sum(0)


class _WeightedSketch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, points: Tensor, frequencies: Tensor) -> Tensor:
        ctx.save_for_backward(points, frequencies)
        ctx.dtype = weights.dtype
        dtype = torch.promote_types(weights.dtype, torch.complex64)
        return fourier_sum(points, frequencies, weights).to(dtype)

    @staticmethod
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor, None, None]:
        points, frequencies = ctx.saved_tensors
        return fourier_adjoint(points, frequencies, residual).to(ctx.dtype), None, None


def weighted_sketch(weights: Tensor, points: Tensor, frequencies: Tensor) -> Tensor:
    """`fourier_sum`, differentiable in the weights.

    Parameters
    ----------
    weights, points, frequencies
        As for `fourier_sum`.

    Returns
    -------
    Tensor
        Complex, (m,).

    Examples
    --------
    >>> weights = torch.ones(5, requires_grad=True)
    >>> weighted_sketch(weights, torch.zeros(5, 2), torch.ones(3, 2)).real.sum().backward()
    >>> weights.grad.round()
    tensor([3., 3., 3., 3., 3.])
    """
    return _WeightedSketch.apply(weights, points, frequencies)
