"""The operator w ↦ Σ_i w_i exp(−j⟨ω_l, p_i⟩) and its adjoint. The m × P matrix is never stored."""

import math
import warnings
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.sketching.fourier.tiled import tiled_wave_gradients, tiled_wave_sums

_POINTS_AT_ONCE = 2048  # for each thread of the gradient; more leave the cache
_CHECKED_ACCURACY = 2e-5  # TF32 would miss it fiftyfold


class SlowKernelWarning(UserWarning):
    """The GPU's fused kernels failed their check, so plain torch takes the sums, with the same results."""


def is_fused(tensor: Tensor) -> bool:
    """Whether the CPU's compiled kernels take it."""
    return tensor.is_cpu and tensor.dtype == torch.float32


@cache
def checked_triton_kernels(device: torch.device, dimension: int) -> ModuleType | None:
    """The module of Triton kernels, if Triton is installed and they agree with plain torch on this device.

    Triton builds another binary for another dimension, so each is checked.
    """
    if find_spec("triton") is None:
        return None
    generator = torch.Generator().manual_seed(0)
    points, frequencies = (torch.randn(count, dimension, generator=generator).to(device) for count in (301, 203))
    frequencies *= 3 / dimension**0.5  # so that the phases, and their rounding, do not grow with it
    residual = torch.randn(203, dtype=torch.complex64, generator=generator).to(device)
    arguments = points, frequencies, residual.real, residual.imag
    try:
        from clsgd_lightning.sketching.fourier import triton_kernels

        found = triton_kernels.wave_sums(*arguments), triton_kernels.wave_gradients(points, frequencies, residual)
        exact = [tensor.double() for tensor in arguments]
        wanted = tiled_wave_sums(*exact), tiled_wave_gradients(exact[0], exact[1], residual.to(torch.complex128))
        errors = [float((x - y).norm() / y.norm()) for x, y in zip(found, wanted, strict=True)]
        if all(error < _CHECKED_ACCURACY for error in errors):
            return triton_kernels
        cause = "their results are wrong"
    except Exception as error:  # Triton needs a C compiler, a driver and a chip that it knows
        cause = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"The Triton kernels failed on {device} in {dimension} dimensions ({cause}). Plain torch is used.",
        SlowKernelWarning,
        2,
    )
    return None


def _triton_for(points: Tensor, frequencies: Tensor) -> ModuleType | None:
    is_suited = points.is_cuda and points.dtype == torch.float32 and points.numel() and frequencies.numel()
    return checked_triton_kernels(points.device, points.shape[1]) if is_suited else None


def _wave_sums(columns: Tensor, rows: Tensor, a: Tensor, b: Tensor) -> Tensor:
    # The fused kernels check no bounds.
    if columns.shape[1] != rows.shape[1] or not a.shape == b.shape == rows.shape[:1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (columns, rows, a))
        raise ValueError(f"Points, frequencies and weights do not fit together: {shapes}.")
    dtype = torch.promote_types(torch.promote_types(columns.dtype, rows.dtype), torch.float32)
    columns, rows, a, b = (tensor.detach().to(dtype) for tensor in (columns, rows, a, b))
    if kernels := _triton_for(columns, rows):
        return kernels.wave_sums(columns, rows, a, b)
    if not is_fused(columns):
        return tiled_wave_sums(columns, rows, a, b)
    from clsgd_lightning.sketching.fourier import fused  # Numba is slow to import, and denoising does not need it

    if missing := -len(rows) % fused.ROWS:
        rows = pad(rows, (0, 0, 0, missing))
        a = pad(a, (0, missing))
        b = pad(b, (0, missing))
    sums = torch.zeros(2, len(columns), dtype=torch.float64)
    fused.wave_sums(*(tensor.contiguous().numpy() for tensor in (columns, rows, a, b, sums)))
    return sums


class _FourierSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, frequencies: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(points, frequencies, weights)
        return torch.complex(*_wave_sums(frequencies, points, weights, -weights))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
        points, frequencies, weights = ctx.saved_tensors
        in_points = in_weights = None
        if ctx.needs_input_grad[0]:
            in_points = (weights[:, None] * fourier_gradient(points, frequencies, residual)).to(points.dtype)
        if ctx.needs_input_grad[2]:
            in_weights = fourier_adjoint(points, frequencies, residual).to(weights.dtype)
        return in_points, None, in_weights


def refuse_gradient(name: str, tensor: Tensor) -> None:
    """For an argument whose gradient a kernel cannot give."""
    if tensor.requires_grad and torch.is_grad_enabled():
        raise NotImplementedError(f"This sum has no gradient in its {name}. Detach them, or write it in plain torch.")


def fourier_sum(points: Tensor, frequencies: Tensor, weights: Tensor | None = None) -> Tensor:
    """Σ_i w_i exp(−j⟨ω_l, p_i⟩), without storing the m × P matrix.

    It is differentiable, once, in the points and in the weights. Frequencies that require a gradient are refused.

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
    refuse_gradient("frequencies", frequencies)
    weights = points.new_ones(len(points)) if weights is None else weights
    return _FourierSum.apply(points, frequencies, weights)


def fourier_adjoint(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """Re Σ_l r_l exp(+j⟨ω_l, p_i⟩): points (P, d), frequencies (m, d), residual (m,) → (P,)."""
    residual = residual.resolve_conj()
    return _wave_sums(points, frequencies, residual.real, -residual.imag).sum(0)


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
        (P, d). It is itself not differentiable.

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
    residual = residual.detach().resolve_conj().to(dtype.to_complex())
    if kernels := _triton_for(points, frequencies):
        return kernels.wave_gradients(points, frequencies, residual)
    if not is_fused(points):
        return tiled_wave_gradients(points, frequencies, residual)

    from clsgd_lightning.sketching.fourier.fused_points import WIDTH, add_gradients

    def of_block(block: Tensor) -> Tensor:
        runs = math.ceil(len(block) / WIDTH)
        if runs % 2 == 0:  # the coordinates of one run would collide in the cache
            runs += 1
        columns = pad(block.T, (0, runs * WIDTH - len(block))).contiguous()
        gradient = torch.zeros_like(columns)
        starts = np.arange(0, len(block), WIDTH)
        offsets = np.arange(len(columns)) * columns.shape[1]
        add_gradients(
            columns.view(-1).numpy(), starts, offsets, frequencies.numpy(), residual.numpy(), gradient.view(-1).numpy()
        )
        return gradient.T[: len(block)]

    return torch.cat(on_threads(of_block, points.split(_POINTS_AT_ONCE)))


def weighted_sketch(weights: Tensor, points: Tensor, frequencies: Tensor) -> Tensor:
    """`fourier_sum` in the precision of the weights. It is differentiable in the weights and in the points.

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
    return fourier_sum(points, frequencies, weights).to(torch.promote_types(weights.dtype, torch.complex64))
