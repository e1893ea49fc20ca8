"""Linear degradations y = Ax of a grey plane, with their adjoints."""

import math
from typing import Protocol

import numpy as np
from scipy.fft import irfft2, rfft2
from scipy.ndimage import distance_transform_edt, gaussian_filter, zoom
from scipy.signal import fftconvolve

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.levels import require_pixels

MAX_UPSCALE = 8


class Operator(Protocol):
    """`loses_pixels`: whether pixels are missing, to a mask or to downscaling, rather than only mixed."""

    loses_pixels: bool

    def forward(self, x: np.ndarray) -> np.ndarray: ...

    def adjoint(self, y: np.ndarray) -> np.ndarray: ...

    def first_guess(self, y: np.ndarray) -> np.ndarray: ...

    def visible(self, x: np.ndarray) -> np.ndarray:
        """The part of x that the result shows."""
        ...


class Convolution:
    """Convolves with `kernel`, and keeps every `stride`-th pixel.

    x reaches beyond the frame by the kernel's support. Those pixels are unknowns too, so nothing is
    assumed about the borders, and there is no ringing from them.
    """

    def __init__(self, kernel: np.ndarray, stride: int = 1) -> None:
        self.kernel = kernel.astype(np.float32)
        self.stride = stride
        self.loses_pixels = stride > 1
        # The kernel's centre is at size // 2, as in scipy.ndimage.convolve.
        self.margins = [((size - stride) // 2, size - stride - (size - stride) // 2) for size in kernel.shape]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return fftconvolve(x, self.kernel, "valid")[:: self.stride, :: self.stride]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        spread = np.zeros([(length - 1) * self.stride + 1 for length in y.shape], y.dtype)
        spread[:: self.stride, :: self.stride] = y
        return fftconvolve(spread, self.kernel[::-1, ::-1], "full")

    def first_guess(self, y: np.ndarray) -> np.ndarray:
        enlarged = y if self.stride == 1 else zoom(y, self.stride, mode="reflect", grid_mode=True)
        return np.pad(enlarged, self.margins, mode="symmetric")

    def visible(self, x: np.ndarray) -> np.ndarray:
        (top, bottom), (left, right) = self.margins
        return x[top : x.shape[0] - bottom, left : x.shape[1] - right]


class CircularConvolution:
    """A blur that wraps around the borders, as one made through the FFT does."""

    loses_pixels = False

    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...]) -> None:
        centred = np.roll(
            np.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)]),
            [-(k // 2) for k in kernel.shape],
            (0, 1),
        )
        self.kernel = kernel
        self.transfer = rfft2(centred.astype(np.float32))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return irfft2(rfft2(x) * self.transfer, x.shape)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return irfft2(rfft2(y) * self.transfer.conj(), y.shape)

    def first_guess(self, y: np.ndarray) -> np.ndarray:
        return y

    def visible(self, x: np.ndarray) -> np.ndarray:
        return x


def wraps_around(blurred: np.ndarray) -> bool:
    """Whether an image (H, W, …) runs as smoothly across opposite borders as it does just inside them."""
    if min(blurred.shape[:2]) < 4:
        return False
    rims = (np.take(blurred, [-2, -1, 0, 1], axis).astype(np.float64).swapaxes(0, axis) for axis in (0, 1))
    steps = (np.square(np.diff(rim, axis=0)).reshape(3, -1).mean(axis=1) for rim in rims)
    return all(seam <= before + after for before, seam, after in steps)


class Masking:
    """Keeps the pixels where `known` is true."""

    loses_pixels = True

    def __init__(self, known: np.ndarray) -> None:
        self.known = known

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x * self.known

    adjoint = forward

    def first_guess(self, y: np.ndarray) -> np.ndarray:
        """The nearest known pixel, smoothed the more the further away it is."""
        distance, nearest = distance_transform_edt(~self.known, return_indices=True)
        guess = filled = y[tuple(nearest)]
        for radius in (0.7, 2, 5, 12):
            if (far := distance > radius).any():
                guess = np.where(far, gaussian_filter(filled, radius), guess)
        return guess

    def visible(self, x: np.ndarray) -> np.ndarray:
        return x


def gaussian_kernel(deviation: float) -> np.ndarray:
    radius = math.ceil(4 * deviation)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def blur_operator(blur: np.ndarray | float, blurred: np.ndarray) -> Operator:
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
    return CircularConvolution(kernel, shape) if wraps_around(blurred) else Convolution(kernel)


def mask_operator(mask: np.ndarray, shape: tuple[int, ...]) -> Masking:
    if mask.shape != shape:
        raise UserError(f"The mask has shape {mask.shape}, and the image {shape}. They must be the same.")
    known = mask > np.nan_to_num(mask).max() / 2
    if not known.any():
        raise UserError("The mask marks no pixel as known. Known pixels are white (1), and lost ones black (0).")
    return Masking(known)


def downscale_operator(factor: int) -> Convolution:
    """Antialiased bicubic reduction, as Pillow and MATLAB do it."""
    factor = require_count("The upscaling factor", factor, 2, MAX_UPSCALE)
    t = np.abs(np.arange(-2 * factor, 3 * factor) - (factor - 1) / 2) / factor
    t = t[t < 2]
    cubic = np.where(t <= 1, (1.5 * t - 2.5) * t**2 + 1, ((-0.5 * t + 2.5) * t - 4) * t + 2)
    return Convolution(np.outer(cubic, cubic) / cubic.sum() ** 2, factor)


def require_one_degradation(*choices: object) -> None:
    if sum(choice is not None for choice in choices) != 1:
        raise UserError("Give exactly one of blur, mask and upscale.")


def operator_for(
    pixels: np.ndarray, blur: np.ndarray | float | None, mask: np.ndarray | None, upscale: int | None
) -> Operator:
    shape = pixels.shape[:2]
    require_one_degradation(blur, mask, upscale)
    if upscale is not None:
        operator = downscale_operator(upscale)
        require_pixels("The upscaled image", shape[0] * shape[1] * operator.stride**2)
        return operator
    return mask_operator(mask, shape) if mask is not None else blur_operator(0 if blur is None else blur, pixels)
