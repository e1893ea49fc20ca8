"""Blur kernels as people save them → kernels that are centred, have no floor, and sum to 1. In 2-D or 3-D."""

import numpy as np
from scipy import ndimage
from scipy.fft import fftn, fftshift, ifftn

from clsgd_lightning.errors import UserError

_FLOOR_THAT_MATTERS = 0.05  # as a share of the kernel's sum
_NEGLIGIBLE = 1e-4  # likewise, in the borders that are trimmed


def _rim(kernel: np.ndarray, depth: int) -> np.ndarray:
    """The values at that distance from the sides of the planes. Light passes through a PSF's first and last slice."""
    inner = kernel[..., depth : kernel.shape[-2] - depth, depth : kernel.shape[-1] - depth]
    return np.concatenate([inner[..., [0, -1], :].ravel(), inner[..., 1:-1, [0, -1]].ravel()])


def _offsets(kernel: np.ndarray) -> np.ndarray:
    """(axes, …): from the centre, which is at size // 2."""
    return np.stack(np.meshgrid(*(np.arange(size) - size // 2 for size in kernel.shape), indexing="ij"))


def centroid(kernel: np.ndarray) -> np.ndarray:
    return (_offsets(kernel) * kernel).reshape(kernel.ndim, -1).sum(axis=1) / kernel.sum()


def radius_of(kernel: np.ndarray) -> float:
    """The root mean square distance of its weight from the centre."""
    return float(np.sqrt((np.square(_offsets(kernel)).sum(axis=0) * np.abs(kernel)).sum() / np.abs(kernel).sum()))


def is_bell(kernel: np.ndarray) -> bool:
    """Whether it falls off all round one peak, as the image of a bead does. A streak or a disc does not."""
    core = np.where(kernel > 0.1 * kernel.max(), kernel, 0)
    peak = _offsets(kernel).reshape(kernel.ndim, -1)[:, kernel.argmax()]
    is_flat = np.count_nonzero(kernel > 0.8 * kernel.max()) > 0.6 * np.count_nonzero(core)
    turned = ndimage.shift(np.flip(core), 2 * centroid(core) + 1 - np.remainder(core.shape, 2), order=1)
    is_symmetric = np.abs(core - turned).sum() < 0.5 * core.sum()
    return bool(np.abs(peak - centroid(core)).max() < 1 and is_symmetric and not is_flat)


def _without_floor(kernel: np.ndarray) -> tuple[np.ndarray, float]:
    """Also without the floor's noise. The rim of a kernel that was only cut short is not level."""
    if min(kernel.shape[-2:]) < 7:
        return kernel, 0.0
    rim = _rim(kernel, 0)
    floor = float(np.median(rim))
    noise = 1.48 * float(np.median(np.abs(rim - floor)))
    height = np.abs(kernel - floor).max()
    is_level = max(noise, abs(np.median(_rim(kernel, 1)) - floor)) < 0.05 * height
    if not is_level or max(abs(floor), noise) * kernel.size < _FLOOR_THAT_MATTERS * abs(kernel.sum()):
        return kernel, 0.0
    above = (kernel - floor) * np.sign((kernel - floor).flat[np.abs(kernel - floor).argmax()])  # or it is dark on white
    smooth = ndimage.uniform_filter(above, 3)
    labels, _ = ndimage.label(smooth > 3 * noise / 3 ** (kernel.ndim / 2), np.ones((3,) * kernel.ndim))
    masses = np.bincount(labels.ravel(), above.ravel())
    is_light = (masses > 0.05 * masses[1:].max(initial=0))[labels] & (labels > 0)
    return (above * is_light).clip(0) if is_light.any() else kernel, floor


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """By the same on both sides, so that its centre stays."""
    for axis in range(kernel.ndim):
        masses = np.moveaxis(np.abs(kernel), axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1)
        outside = np.cumsum(masses + masses[::-1])[: (len(masses) - 1) // 2]
        cut = int(np.count_nonzero(outside < _NEGLIGIBLE * masses.sum()))
        kernel = kernel.take(range(cut, len(masses) - cut), axis)
    return kernel


def _shifted(kernel: np.ndarray, shift: np.ndarray) -> np.ndarray:
    padded = np.pad(kernel, [(int(abs(step)) + 2,) * 2 for step in shift])
    return ifftn(ndimage.fourier_shift(fftn(padded), shift)).real.clip(0)


def narrowed(kernel: np.ndarray, factor: float) -> np.ndarray:
    """With all its weight moved towards the centre."""
    for axis, size in enumerate(kernel.shape):
        places = np.arange(size) - size // 2
        weights = (1 - np.abs(factor * places - places[:, None])).clip(0)
        kernel = np.moveaxis(np.tensordot(weights, kernel, (1, axis)), 0, axis)
    return kernel


def mended_kernel(kernel: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The kernel to use, and what was done to it."""
    if not np.isfinite(kernel).all():
        raise UserError("The kernel holds NaN or infinity.")
    notes = []
    deviations = kernel - np.median(kernel)
    if deviations.any() and radius_of(fftshift(deviations)) < 0.5 * radius_of(deviations):
        kernel = fftshift(kernel)
        notes.append("The kernel is centred on a corner, as for the FFT. It was moved to the middle.")
    kernel, floor = _without_floor(kernel)
    if floor:
        notes.append(f"The kernel stands on a floor of {floor:.4g}, which was subtracted.")
    if not kernel.sum() > 1e-3 * np.abs(kernel).sum():
        raise UserError("The kernel must have a positive sum, as a blur does.")
    if is_bell(kernel):
        shift = -centroid(np.where(kernel > 0.1 * kernel.max(), kernel, 0))
        if np.abs(shift).max() > 0.4:
            kernel = _shifted(kernel, shift)
            notes.append(f"The kernel's peak is {np.abs(shift).max():.1f} pixels off its centre. It was moved there.")
    kernel = _trimmed(kernel)
    return kernel / kernel.sum(), notes
