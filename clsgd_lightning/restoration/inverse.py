"""Deblurring, inpainting and upscaling with a denoising prior, by plug-and-play ADMM."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.denoising import (
    Signal,
    as_array,
    check_sigma,
    image_channels,
    like,
    sigma_of_full_scale,
)
from clsgd_lightning.restoration.images import colour_basis, plane_unit, quality_named, scaled_pass
from clsgd_lightning.restoration.operators import (
    Convolution,
    Masking,
    Operator,
    blur_operator,
    downscale_operator,
    mask_operator,
)
from clsgd_lightning.restoration.patches import Progress
from clsgd_lightning.signals.levels import exposure_gain, from_unit, require_pixels, to_unit
from clsgd_lightning.signals.noise import estimate_image_noise

log = logging.getLogger(__name__)
_ITERATIONS = {"fast": 6, "default": 12, "best": 24}
_LEAST_NOISE = 0.002  # about what 8 bits leave; it keeps the data step well conditioned


@dataclass(frozen=True)
class Schedule:
    """The denoiser's σ falls from `start` to `end`, and `weight` is the prior's against the data."""

    start: float
    end: float
    weight: float


_DEBLURRING = Schedule(0.2, 0.07, 0.5)
_FILLING = Schedule(0.1, 0.04, 0.5)  # for lost pixels, whether to a mask or to downscaling


def _data_step(operator: Operator, y: np.ndarray, anchor: np.ndarray, pull: float, start: np.ndarray) -> np.ndarray:
    """argmin ‖Ax − y‖² + pull·‖x − anchor‖²."""
    if isinstance(operator, Masking):
        return (operator.adjoint(y) + pull * anchor) / (operator.known + np.float32(pull))

    def normal(flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(anchor.shape)
        return (operator.adjoint(operator.forward(x)) + pull * x).ravel()

    system = LinearOperator((anchor.size, anchor.size), normal, dtype=np.float32)
    right = (operator.adjoint(y) + pull * anchor).ravel()
    return cg(system, right, start.ravel(), rtol=1e-5, maxiter=12)[0].reshape(anchor.shape)


def restore_plane(
    y: np.ndarray, operator: Operator, prior: Prior, sigma: float, quality: str, progress: Progress | None = None
) -> np.ndarray:
    """y = Ax + noise σ, a float32 plane in about [0, 1] → the visible part of x."""
    filling = isinstance(operator, Masking) or (isinstance(operator, Convolution) and operator.stride > 1)
    schedule, iterations = _FILLING if filling else _DEBLURRING, _ITERATIONS[quality]
    stride = quality_named("default").stride(prior)
    x = z = operator.first_guess(y)
    dual = np.zeros_like(x)
    levels = np.geomspace(max(schedule.start, 2 * sigma), max(schedule.end, sigma), iterations).tolist()
    for step, level in enumerate(levels):
        x = _data_step(operator, y, z - dual, schedule.weight * (max(sigma, _LEAST_NOISE) / level) ** 2, x)
        z = scaled_pass(torch.from_numpy(x + dual).to(prior.device), prior, level, stride, step).cpu().numpy()
        dual += x - z
        if progress:
            progress(1 / iterations)
    if isinstance(operator, Masking) and sigma == 0:
        z = np.where(operator.known, y, z)
    return operator.visible(z)


def operator_for(
    pixels: np.ndarray, blur: np.ndarray | float | None, mask: np.ndarray | None, upscale: int | None
) -> Operator:
    shape = pixels.shape[:2]
    if sum(choice is not None for choice in (blur, mask, upscale)) != 1:
        raise UserError("Give exactly one of blur, mask and upscale.")
    if upscale is not None:
        operator = downscale_operator(upscale)
        require_pixels("The upscaled image", shape[0] * shape[1] * operator.stride**2)
        return operator
    return mask_operator(mask, shape) if mask is not None else blur_operator(0 if blur is None else blur, pixels)


def restore_pixels(
    pixels: np.ndarray,
    operator: Operator,
    prior: Prior,
    sigma: float | None,
    quality: str,
    colour: bool = True,
    progress: Progress | None = None,
) -> np.ndarray:
    """Pixels (H, W, C) of any type, without alpha."""
    known = operator.known if isinstance(operator, Masking) else None
    image = to_unit(pixels) if known is None else to_unit(pixels) * known[..., None]
    gain = exposure_gain(image, pixels.dtype)
    basis = colour_basis(pixels.shape[2]) if colour else torch.eye(pixels.shape[2])
    if sigma is None:
        sigma = float(np.mean([estimate_image_noise(image[..., c], known) for c in range(image.shape[2])]))
        log.info("Estimated σ = %.4g (%.3g/255)", sigma, 255 * sigma)
    else:
        sigma = sigma_of_full_scale(sigma, image[..., 0], pixels.dtype, gain)
        check_sigma(prior, sigma, min(gain, 1.0), allow_less=True)
    tick = None if progress is None else lambda done: progress(done / len(basis))
    planes = []
    for direction in basis:
        scale = gain * plane_unit(direction)
        plane = image @ direction.numpy() * scale
        mean = plane.mean() if known is None else plane[known].mean()
        planes.append(
            (restore_plane((plane - mean).astype(np.float32), operator, prior, sigma * scale, quality, tick) + mean)
            / scale
        )
    return from_unit(np.stack(planes, axis=2) @ basis.numpy(), pixels.dtype)


def restore(
    observed: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    blur: np.ndarray | Tensor | float | None = None,
    mask: np.ndarray | Tensor | None = None,
    upscale: int | None = None,
    quality: str | None = None,
    channel_axis: int = -1,
) -> Signal:
    """Undoes one degradation of an image (H, W) or (H, W, C). The other arguments are as for `denoise`.

    blur: a kernel (h, w), or a Gaussian's deviation in pixels.
    mask: (H, W), true or 1 where pixels are known.
    upscale: the factor by which the image was reduced.
    """
    prior = default_prior() if prior is None else prior
    if prior.layout.signal != "images":
        raise UserError(f"Restoring needs an image prior, and this one is for {prior.layout}.")
    quality_named(quality := quality or prior.estimator.quality)
    level = None if sigma is None else require_positive("sigma", sigma, allow_zero=True)
    array = as_array(observed)
    pixels, colours = image_channels(array, channel_axis)
    kernel = blur if blur is None or isinstance(blur, int | float) else as_array(blur).astype(np.float64)
    operator = operator_for(pixels, kernel, None if mask is None else as_array(mask * 1), upscale)
    restored = restore_pixels(pixels[..., :colours], operator, prior, level, quality)
    result = np.dstack([restored, enlarged(pixels[..., colours:], restored.shape[0] // pixels.shape[0])])
    return like(result[..., 0] if array.ndim == 2 else np.moveaxis(result, -1, channel_axis), observed)


def enlarged(alpha: np.ndarray, factor: int) -> np.ndarray:
    """Alpha follows the image by repetition, which keeps its levels and its hard edges."""
    return alpha.repeat(factor, axis=0).repeat(factor, axis=1)
