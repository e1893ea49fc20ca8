"""Blur, lost pixels and reduction, as operators of the solver on planes (C, H, W)."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.ndimage import distance_transform_edt, gaussian_filter, zoom
from torch import Tensor
from torch.fft import irfft2, rfft2

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.levels import require_pixels
from clsgd_lightning.restoration.inverse.solver import conjugate_gradients, roughness

MAX_UPSCALE = 8
_BIHARMONIC_STEPS = (20, 400)  # the fewest and the most


class Convolution:
    """Convolves with `kernel`, and keeps every `stride`-th pixel.

    x reaches beyond the frame by the kernel's support. Those pixels are unknowns too, so nothing is assumed about the
    borders, and there is no ringing from them. A blur that `wraps` around them, as the FFT's does, needs none.
    """

    def __init__(self, kernel: np.ndarray, stride: int = 1, wraps: bool = False) -> None:
        self.kernel, self.stride, self.wraps = kernel.astype(np.float32), stride, wraps
        # The kernel's centre is at size // 2, as in scipy.ndimage.convolve.
        excess = [0 if wraps else size - stride for size in kernel.shape]
        self.margins = [(pixels // 2, pixels - pixels // 2) for pixels in excess]
        self._transfers: dict[tuple[int, ...], Tensor] = {}

    def _filtered(self, x: Tensor, sides: list[int], is_adjoint: bool) -> Tensor:
        """Returns the periodic convolution on a grid that holds `sides`, with the first visible pixel at its origin."""
        grid = tuple(sides if self.wraps else (next_fast_len(side, True) for side in sides))
        if grid not in self._transfers:
            kernel = np.pad(self.kernel, [(0, n - size) for n, size in zip(grid, self.kernel.shape, strict=True)])
            shift = [-(size // 2) if self.wraps else 1 - size for size in self.kernel.shape]
            self._transfers[grid] = rfft2(torch.from_numpy(np.roll(kernel, shift, (0, 1))).to(x.device))
        transfer = self._transfers[grid]
        return irfft2(rfft2(x, grid).mul_(transfer.conj() if is_adjoint else transfer), grid)

    def forward(self, x: Tensor) -> Tensor:
        height, width = (side - sum(margins) for side, margins in zip(x.shape[-2:], self.margins, strict=True))
        return self._filtered(x, list(x.shape[-2:]), False)[..., : height : self.stride, : width : self.stride]

    def adjoint(self, y: Tensor) -> Tensor:
        sides = [self.stride * side + sum(margins) for side, margins in zip(y.shape[-2:], self.margins, strict=True)]
        spread = y.new_zeros(*y.shape[:-2], *(self.stride * side for side in y.shape[-2:]))
        spread[..., :: self.stride, :: self.stride] = y
        return self._filtered(spread, sides, True)[..., : sides[0], : sides[1]]

    def extended(self, visible: np.ndarray) -> Tensor:
        """Returns planes (C, H, W) with their margins, which mirror them."""
        return torch.from_numpy(np.pad(visible, [(0, 0), *self.margins], mode="symmetric"))

    def first_guess(self, y: Tensor) -> Tensor:
        planes = y.cpu().numpy()
        if self.stride > 1:
            planes = np.stack([zoom(plane, self.stride, mode="reflect", grid_mode=True) for plane in planes])
        return self.extended(planes).to(y.device)

    def visible(self, x: Tensor) -> Tensor:
        (top, bottom), (left, right) = self.margins
        return x[..., top : x.shape[-2] - bottom, left : x.shape[-1] - right]


def wraps_around(blurred: np.ndarray) -> bool:
    """Whether an image (H, W, …) runs as smoothly across opposite borders as it does just inside them."""
    if min(blurred.shape[:2]) < 4:
        return False
    rims = (np.take(blurred, [-2, -1, 0, 1], axis).astype(np.float64).swapaxes(0, axis) for axis in (0, 1))
    steps = (np.square(np.diff(rim, axis=0)).reshape(3, -1).mean(axis=1) for rim in rims)
    return all(seam <= before + after for before, seam, after in steps)


class Masking:
    """Keeps the pixels where `known` (H, W) is true."""

    stride = 1

    def __init__(self, known: np.ndarray, device: str | torch.device = "cpu") -> None:
        self.known, self.factors = known, torch.from_numpy(known).float().to(device)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factors

    adjoint = forward

    def first_guess(self, y: Tensor) -> Tensor:
        """Returns the filling of least curvature, from the nearest known pixels, smoothed the further they are."""
        distance, nearest = distance_transform_edt(~self.known, return_indices=True)
        guess = filled = y.cpu().numpy()[:, *nearest]
        for radius in (0.7, 2, 5, 12):
            if (far := distance > radius).any():
                guess = np.where(far, gaussian_filter(filled, (0, radius, radius)), guess)
        start, lost = torch.from_numpy(guess).to(y.device), 1 - self.factors

        def curvature(x: Tensor) -> Tensor:
            return lost * roughness(roughness(x))

        steps = int(np.clip(4 * distance.max() ** 2, *_BIHARMONIC_STEPS))
        return start + conjugate_gradients(curvature, -curvature(start), torch.zeros_like(start), steps)

    def visible(self, x: Tensor) -> Tensor:
        return x


Degradation = Convolution | Masking


def gaussian_kernel(deviation: float) -> np.ndarray:
    radius = math.ceil(4 * deviation)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def blur_operator(blur: np.ndarray | float, blurred: np.ndarray) -> Degradation:
    """From a kernel, which is scaled to sum to 1, or from a Gaussian's deviation in pixels."""
    shape = blurred.shape[:2]
    if not isinstance(blur, np.ndarray):
        deviation = require_positive("The blur", blur)
        if 8 * deviation + 3 > min(shape):
            raise UserError(f"A blur of {deviation:g} pixels is too wide for an image of {shape[1]}×{shape[0]}.")
        blur = gaussian_kernel(deviation)
    if not np.isfinite(blur).all():
        raise UserError("The kernel holds NaN or infinity.")
    if blur.ndim != 2 or blur.shape[0] >= max(2, shape[0]) or blur.shape[1] >= max(2, shape[1]):
        raise UserError(f"The kernel has shape {blur.shape}. It must be 2-D, and smaller than the image, {shape}.")
    if not blur.sum() > 1e-3 * np.abs(blur).sum():
        raise UserError("The kernel must have a positive sum, as a blur does.")
    kernel = blur / blur.sum()
    return Convolution(kernel, wraps=wraps_around(blurred))


def downscale_operator(factor: int) -> Convolution:
    """Antialiased bicubic reduction, as Pillow and MATLAB do it."""
    factor = require_count("The upscaling factor", factor, 2, MAX_UPSCALE)
    t = np.abs(np.arange(-2 * factor, 3 * factor) - (factor - 1) / 2) / factor
    t = t[t < 2]
    cubic = np.where(t <= 1, (1.5 * t - 2.5) * t**2 + 1, ((-0.5 * t + 2.5) * t - 4) * t + 2)
    return Convolution(np.outer(cubic, cubic) / cubic.sum() ** 2, factor)


def require_one_degradation(*choices: object) -> None:
    if sum(choice is not None for choice in choices) != 1:
        raise UserError("Give exactly one of blur, mask, upscale and operator.")


def operator_for(
    pixels: np.ndarray, blur: np.ndarray | float | None, mask: np.ndarray | None, upscale: int | None
) -> Degradation:
    shape = pixels.shape[:2]
    if upscale is not None:
        operator = downscale_operator(upscale)
        require_pixels("The upscaled image", shape[0] * shape[1] * operator.stride**2)
        return operator
    return Masking(mask) if mask is not None else blur_operator(0 if blur is None else blur, pixels)
