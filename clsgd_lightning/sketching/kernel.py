"""The operator w ↦ Σ_i w_i exp(−j⟨ω_l, p_i⟩) and its adjoint. The m × P matrix is never stored."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.compute.threads import on_threads

_POINTS_AT_ONCE = 2048  # for each thread of the gradient; more leave the cache


def is_fused(tensor: Tensor) -> bool:
    """Whether the compiled kernels take it."""
    return tensor.is_cpu and tensor.dtype == torch.float32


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
    if not is_fused(columns):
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


def tiled_wave_gradients(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """`fourier_gradient` in plain torch, for any device and for float64."""
    tile = 512 if points.is_cpu else 8192
    shifts = residual.angle().to(points.dtype)
    pulls = -residual.abs().to(points.dtype)[:, None] * frequencies
    gradient = torch.zeros_like(points)
    with torch.autocast(points.device.type, enabled=False):
        for first in range(0, len(points), tile):
            block = slice(first, first + tile)
            for some, shift, pull in zip(frequencies.split(tile), shifts.split(tile), pulls.split(tile), strict=True):
                gradient[block] += torch.addmm(shift, points[block], some.T).sin_() @ pull
    return gradient


def fourier_gradient(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """The gradient of `fourier_adjoint` in each point. For r = Σ_i Φ(p_i) − z, that is half the gradient of ‖r‖².

    Parameters
    ----------
    points
        (P, d).
    frequencies
        (m, d).
    residual
        Complex, (m,).

    Returns
    -------
    Tensor
        (P, d).

    Examples
    --------
    >>> fourier_gradient(torch.zeros(1, 2), torch.tensor([[1.0, 2.0]]), torch.tensor([-1j])).round()
    tensor([[1., 2.]])
    """
    if points.shape[1] != frequencies.shape[1] or residual.shape != frequencies.shape[:1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (points, frequencies, residual))
        raise ValueError(f"Points, frequencies and residual do not fit together: {shapes}.")
    dtype = torch.promote_types(torch.promote_types(points.dtype, frequencies.dtype), torch.float32)
    points, frequencies = (tensor.detach().to(dtype) for tensor in (points, frequencies))
    residual = residual.detach().resolve_conj()
    if not is_fused(points):
        return tiled_wave_gradients(points, frequencies, residual)

    from clsgd_lightning.sketching.fused_points import WIDTH, add_gradients

    def of_block(block: Tensor) -> Tensor:
        # An odd number of runs, or the coordinates of one would collide in the cache.
        columns = pad(block.T, (0, (-(-len(block) // WIDTH) | 1) * WIDTH - len(block))).contiguous()
        gradient = torch.zeros_like(columns)
        starts = np.arange(0, len(block), WIDTH)
        offsets = np.arange(len(columns)) * columns.shape[1]
        add_gradients(
            columns.view(-1).numpy(), starts, offsets, frequencies.numpy(), residual.numpy(), gradient.view(-1).numpy()
        )
        return gradient.T[: len(block)]

    return torch.cat(on_threads(of_block, points.split(_POINTS_AT_ONCE)))


class _PointSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, frequencies: Tensor) -> Tensor:
        ctx.save_for_backward(points, frequencies)
        return fourier_sum(points, frequencies).to(torch.promote_types(points.dtype, torch.complex64))

    @staticmethod
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor, None]:
        points, frequencies = ctx.saved_tensors
        return fourier_gradient(points, frequencies, residual), None


def point_sums(points: Tensor, frequencies: Tensor) -> Tensor:
    """`fourier_sum`, differentiable in the points."""
    return _PointSums.apply(points, frequencies)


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
