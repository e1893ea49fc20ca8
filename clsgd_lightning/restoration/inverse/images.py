"""Deblurring, inpainting and upscaling of images as users hold them."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError, warn_of_doubts
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of, rounded
from clsgd_lightning.formats.images.axes import has_channels
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import planes_in
from clsgd_lightning.priors.file import prior_beside
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.inverse.checks import Findings
from clsgd_lightning.restoration.inverse.kernels import mended_kernel
from clsgd_lightning.restoration.inverse.masks import mended_mask
from clsgd_lightning.restoration.inverse.operators import (
    operator_for,
    require_one_degradation,
)
from clsgd_lightning.restoration.inverse.pixels import enlarged, restore_pixels
from clsgd_lightning.restoration.inverse.volumes import deconvolve_picture, overflows
from clsgd_lightning.restoration.noise_choice import Noise
from clsgd_lightning.restoration.options import Options, checked_options
from clsgd_lightning.signals.kind import require_signal

log = logging.getLogger(__name__)


def restore_picture(
    picture: Picture,
    options: Options,
    blur: np.ndarray | float | None,
    mask: np.ndarray | None,
    upscale: int | None,
    progress: Progress | None = None,
    findings: Findings | None = None,
    out: Any = None,
) -> np.ndarray:
    """Every plane on its own, unless the blur has three axes. That result is float32, in `out` if given."""
    findings = Findings() if findings is None else findings
    require_one_degradation(blur, mask, upscale)
    if isinstance(blur, np.ndarray):
        blur = np.atleast_2d(blur.squeeze() if blur.ndim > 2 else blur)
        if blur.ndim > 2 + (picture.planes > 1):
            raise UserError(f"The kernel has shape {blur.shape}. It must be 2-D, or ZYX for a stack.")
        blur, notes = mended_kernel(blur)
        findings.notes += notes
        if blur.ndim == 3:
            return deconvolve_picture(picture, blur, options, findings, progress, out)
    quality = options.quality or options.prior.estimator.quality
    share = part_of(progress, 1 / picture.planes)
    channels = picture.data_channels
    out = known = None
    for frames, index in planes_in([picture]):
        stored = frames.read(index, index + 1)[0]
        pixels = stored.take(channels, axis=2)
        if mask is not None and known is None:
            known, doubts = mended_mask(mask, pixels)
            findings.doubts += doubts
        operator = operator_for(pixels, blur, known, upscale)
        factor = int(upscale or 1)
        if out is None:  # only now is the factor known to be sane
            sides = zip(picture.axes, picture.array.shape, strict=True)
            out = np.empty([length * factor if letter in "YX" else length for letter, length in sides], picture.dtype)
        missing = frames.missing(index, stored[None])
        if missing is not None:
            missing = missing[0][..., channels]
        result = enlarged(stored, factor)
        result[..., channels] = restore_pixels(
            pixels,
            operator,
            options.prior,
            options.sigma,
            quality,
            picture.may_be_colour,
            share,
            options.noise,
            missing,
            findings,
        )
        frames.write(out, index, result[None])
    assert out is not None
    return out


def restore(
    observed: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    blur: np.ndarray | Tensor | float | None = None,
    mask: np.ndarray | Tensor | None = None,
    upscale: int | None = None,
    noise: Noise = "auto",
    quality: str | None = None,
    channel_axis: int | None = -1,
) -> Signal:
    """Undoes one degradation of an image. Give exactly one of `blur`, `mask` and `upscale`.

    Parameters
    ----------
    observed
        (H, W) or (H, W, C), or a stack (Z, H, W).
    blur
        A kernel (h, w), or a Gaussian's deviation in pixels. A stack takes a kernel (z, h, w), and no prior.
    mask
        (H, W), true or 1 where pixels are known.
    upscale
        The factor by which the image was reduced.
    prior, sigma, noise, quality, channel_axis
        As for `denoise`.

    Returns
    -------
    array or tensor
        Of the input's type and device. If it is in doubt, a `DoubtfulResultWarning` says why.

    Examples
    --------
    >>> restore(np.random.rand(20, 30), sigma=0.01, upscale=2, quality="fast").shape
    (40, 60)
    """
    prior = prior_beside(observed, prior)
    require_signal(prior.layout, "images", "Restoring")
    options = checked_options(prior, sigma, noise, 1.0, quality)
    array = as_array(observed)
    kernel = blur if blur is None or isinstance(blur, int | float) else as_array(blur).astype(np.float64)
    is_stack = array.ndim == 3 == np.ndim(kernel) and not has_channels(array.shape, channel_axis)  # type: ignore[arg-type]
    picture = replace(picture_of(array, "ZYX" if is_stack else None, channel_axis), mask=mask_of(observed))
    if not is_stack and (picture.planes > 1 or array.ndim > 3):
        raise UserError(f"restore takes (H, W) or (H, W, C), or with a 3-D blur (Z, H, W), and not {array.shape}.")
    known = None if mask is None else as_array(mask * 1)  # as numbers
    findings = Findings()
    result = restore_picture(picture, options, kernel, known, upscale, findings=findings)
    if result.dtype != array.dtype:
        if overflows(result, array.dtype):
            findings.doubts.append(
                f"The brightest voxels are beyond {array.dtype}, and are clipped. Pass the stack as floats."
            )
        result = rounded(result, array.dtype)
    for note in dict.fromkeys(findings.notes):
        log.info("%s", note)
    warn_of_doubts(dict.fromkeys(findings.doubts))
    return like(result, observed)
