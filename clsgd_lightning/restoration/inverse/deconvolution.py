"""Deconvolving one block in 3-D: weighted least squares with positivity, and penalties on slopes and curvatures.

The gradient is scaled by the estimate itself, as in Richardson–Lucy, and has Nesterov's momentum
(Bonettini, Zanella and Zanni, 2009, doi:10.1088/0266-5611/25/1/015002). Values are in units of the noise's σ.
"""

import numpy as np
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn.functional import interpolate

_SLOPES = 0.02  # the weights of the two penalties, where the volume is dense
_CURVATURES = 0.01
_AMONG_BEADS = 0.2  # the share of the second that stays where positivity does most of the work
_DENSE = (0.17, 0.33)  # the local mean over the local peak, from sparse to dense
_ROUNDED = 0.4  # below this, the penalties are quadratic
_MIRRORED = 0.1  # the weight of mirrored data beyond the borders; what lies there is only likely to be similar
_STEPS_WITH_ONE_SCALE = 4


def _density(y: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """From 0 among beads to 1 inside tissue, for a block that is above its background."""
    coarse = ndimage.uniform_filter(y, 3)[::2, ::2, ::2].clip(0)
    ratios = ndimage.uniform_filter(coarse, 9) / (ndimage.maximum_filter(coarse, 9) + 1e-6)
    levels = torch.from_numpy(np.interp(ndimage.uniform_filter(ratios, 3), _DENSE, (0, 1))).float()
    return interpolate(levels[None, None], shape, mode="nearest")[0, 0]


def _add_penalty(x: Tensor, weight: Tensor, order: int, gradient: Tensor, curvature: Tensor) -> None:
    """For Σ weight·‖differences of x‖ of the first or the second order: its gradient, and a bound on its Hessian."""
    differences = [x.roll(-1, axis).sub_(x) for axis in range(3)]
    if order == 2:
        differences = [step.sub_(step.roll(1, axis)) for axis, step in enumerate(differences)]
    pull = differences[0].square().addcmul_(differences[1], differences[1]).addcmul_(differences[2], differences[2])
    pull.add_(_ROUNDED**2).rsqrt_().mul_(weight)
    curvature.add_(pull, alpha=12 * order)
    for axis, step in enumerate(differences):
        gradient.add_(step.mul_(pull).roll(1, axis)).sub_(step, alpha=order)
        if order == 2:
            gradient.add_(step.roll(-1, axis))


def deconvolved(
    y: np.ndarray, weights: np.ndarray, kernel: np.ndarray, steps: int, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """x ≥ 0 for which kernel ∗ x fits y (Z, H, W), and that blurred x. `weights` are inverse variances, about 1."""
    shape = tuple(next_fast_len(length + size - 1, True) for length, size in zip(y.shape, kernel.shape, strict=True))
    margins = [((whole - length) // 2, (whole - length + 1) // 2) for whole, length in zip(shape, y.shape, strict=True)]
    inner = tuple(slice(before, before + length) for (before, _), length in zip(margins, y.shape, strict=True))
    centred = np.pad(kernel, [(0, whole - size) for whole, size in zip(shape, kernel.shape, strict=True)])
    transfer = rfftn(
        torch.from_numpy(np.roll(centred, [-(size // 2) for size in kernel.shape], (0, 1, 2))).float().to(device)
    )
    adjoint = transfer.conj().resolve_conj()

    def blurred(volume: Tensor, by: Tensor = transfer) -> Tensor:
        return irfftn(rfftn(volume).mul_(by), shape)

    padded = np.pad(y, margins, "symmetric")
    density = _density(padded, shape).to(device)
    # In each place's own σ. A voxel that is not known has the usual one.
    precision = torch.from_numpy(np.pad(np.where(weights > 0, weights, 1) ** 0.5, margins, "symmetric")).to(density)
    slopes = _SLOPES * density * precision
    curvatures = _CURVATURES * (_AMONG_BEADS + (1 - _AMONG_BEADS) * density) * precision
    # The FFT wraps around, so the outermost voxels hear of the opposite side, and fit nothing.
    trust = np.pad(weights * _MIRRORED, [(max(0, a - 3), max(0, b - 3)) for a, b in margins], "symmetric")
    trust = np.pad(trust, [(min(a, 3), min(b, 3)) for a, b in margins])
    trust[inner] = weights
    data, trusted = (torch.from_numpy(array).float().to(device) for array in (padded, trust))

    x = previous = blurred(data).clamp_min(0.3)
    for step in range(steps):
        ahead = torch.maximum(x.lerp(previous, -step / (step + 3)), 0.3 * x)
        seen = blurred(ahead)
        if step % _STEPS_WITH_ONE_SCALE == 0:
            scale = (
                blurred(trusted * seen, adjoint)
                .clamp_min(1e-3)
                .add_(seen.clamp_min(0), alpha=0.05 * float(trusted.mean()))
            )
        gradient = blurred(seen.sub_(data).mul_(trusted), adjoint)
        curvature = torch.zeros_like(x)
        _add_penalty(ahead, slopes, 1, gradient, curvature)
        _add_penalty(ahead, curvatures, 2, gradient, curvature)
        gradient.mul_(ahead).div_(curvature.mul_(ahead).add_(scale))
        previous, x = x, ahead.sub_(gradient).clamp_min_(1e-3)
    return x[inner].cpu().numpy(), blurred(x)[inner].cpu().numpy()
