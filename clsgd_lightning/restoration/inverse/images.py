"""`restore`: images and measurements as users hold them."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError, require_count, warn_of_doubts
from clsgd_lightning.formats.arrays import Signal, as_array, is_complex, like, mask_of, rounded
from clsgd_lightning.formats.images.axes import has_channels
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import planes_in
from clsgd_lightning.priors.file import default_prior, prior_beside
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.inverse.channels import Task
from clsgd_lightning.restoration.inverse.checks import Findings
from clsgd_lightning.restoration.inverse.kernels import mended_kernel
from clsgd_lightning.restoration.inverse.masks import mended_mask
from clsgd_lightning.restoration.inverse.measured import restore_measured
from clsgd_lightning.restoration.inverse.operators import operator_for, require_one_degradation
from clsgd_lightning.restoration.inverse.pixels import enlarged, restore_pixels
from clsgd_lightning.restoration.inverse.volumes import deconvolve_picture, overflows
from clsgd_lightning.restoration.noise_choice import Noise
from clsgd_lightning.restoration.options import checked_options
from clsgd_lightning.signals.kind import require_signal

log = logging.getLogger(__name__)


def _under_transparency(pixels: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Returns pixels (H, W, C) whose invisible colours, which would bleed into the others, are the nearest visible."""
    if alpha.all() or not alpha.any():
        return pixels
    return pixels[*distance_transform_edt(alpha == 0, return_distances=False, return_indices=True)]


def restore_picture(
    picture: Picture,
    task: Task,
    blur: np.ndarray | float | None,
    mask: np.ndarray | None,
    upscale: int | None,
    progress: Progress | None = None,
    out: Any = None,
) -> np.ndarray:
    """Every plane on its own, unless the blur has three axes. That result is float32, in `out` if given."""
    findings = task.findings
    if isinstance(blur, np.ndarray):
        blur = np.atleast_2d(blur.squeeze() if blur.ndim > 2 else blur)
        if blur.ndim > 2 + (picture.planes > 1):
            raise UserError(f"The kernel has shape {blur.shape}. It must be 2-D, or ZYX for a stack.")
        blur, notes = mended_kernel(blur)
        findings.notes += notes
        if blur.ndim == 3 and task.draw is not None:
            raise UserError("A stack is deconvolved without a prior, so it has no draws.")
        if blur.ndim == 3:
            return deconvolve_picture(picture, blur, task.options, findings, progress, out)
    share = part_of(progress, 1 / picture.planes)
    channels = picture.data_channels
    out = known = None
    for frames, index in planes_in([picture]):
        stored = frames.read(index, index + 1)[0]
        pixels = stored.take(channels, axis=2)
        alpha = None if picture.alpha is None or picture.premultiplied else stored[..., picture.alpha]
        if mask is None and alpha is not None:
            pixels = _under_transparency(pixels, alpha)
        if mask is not None and known is None:
            known, doubts = mended_mask(mask, pixels)
            findings.doubts += doubts
        operator = operator_for(pixels, blur, known, upscale)
        factor = operator.stride
        if out is None:  # only now is the factor known to be sane
            sides = zip(picture.axes, picture.array.shape, strict=True)
            out = np.empty([length * factor if letter in "YX" else length for letter, length in sides], picture.dtype)
        missing = frames.missing(index, stored[None])
        if missing is not None:
            missing = missing[0][..., channels]
        result = enlarged(stored, factor)
        result[..., channels] = restore_pixels(pixels, operator, task, picture.may_be_colour, share, missing)
        if factor > 1 and alpha is not None and np.ptp(alpha):
            exact = Task(replace(task.options, sigma=0.0, noise="auto", prior=default_prior()))
            sharper = restore_pixels(alpha[..., None], operator, exact)[..., 0]
            result[..., picture.alpha] = sharper.clip(alpha.min(), alpha.max())
        frames.write(out, index, result[None])
    assert out is not None
    return out


def _restore_image(observed: Any, task: Task, blur: Any, mask: Any, upscale: int | None, axis: int | None) -> Any:
    if is_complex(observed):
        real, imaginary = (_restore_image(x, task, blur, mask, upscale, axis) for x in (observed.real, observed.imag))
        return real + 1j * imaginary
    array = as_array(observed)
    kernel = blur if blur is None or isinstance(blur, int | float) else as_array(blur).astype(np.float64)
    is_stack = array.ndim == 3 == np.ndim(kernel) and not has_channels(array.shape, axis)  # type: ignore[arg-type]
    picture = replace(picture_of(array, "ZYX" if is_stack else None, axis), mask=mask_of(observed))
    if not is_stack and (picture.planes > 1 or array.ndim > 3):
        raise UserError(f"restore takes (H, W) or (H, W, C), or with a 3-D blur (Z, H, W), and not {array.shape}.")
    known = None if mask is None else as_array(mask * 1)  # as numbers
    result = restore_picture(picture, task, kernel, known, upscale)
    if result.dtype != array.dtype:
        if overflows(result, array.dtype):
            task.findings.doubts.append(
                f"The brightest voxels are beyond {array.dtype}, and are clipped. Pass the stack as floats."
            )
        result = rounded(result, array.dtype)
    return like(result, observed)


def restore(
    observed: Signal,
    prior: Prior | None = None,
    sigma: Any = None,
    *,
    blur: np.ndarray | Tensor | float | None = None,
    mask: np.ndarray | Tensor | None = None,
    upscale: int | None = None,
    operator: Any = None,
    start: np.ndarray | Tensor | None = None,
    draws: int | None = None,
    noise: Noise = "auto",
    quality: str | None = None,
    channel_axis: int | None = -1,
) -> Any:
    """Finds the image behind linear measurements. Give exactly one of `blur`, `mask`, `upscale` and `operator`.

    Parameters
    ----------
    observed
        (H, W) or (H, W, C), or a stack (Z, H, W). With an `operator` it is y, of any shape, with NaN for what is lost.
    blur
        A kernel (h, w), or a Gaussian's deviation in pixels. A stack takes a kernel (z, h, w), and no prior.
    mask
        (H, W), true or 1 where pixels are known.
    upscale
        The factor by which the image was reduced.
    operator
        A: a linear, differentiable torch function of the image, a pair (forward, adjoint), a SciPy `LinearOperator` or
        a matrix on the flattened image, or a deepinv physics.
    start
        With an `operator`: an image of the result's shape and type, real or complex. It may be zeros.
    draws
        Return so many plausible images along a new first axis, in place of the best one.
    prior, sigma, noise, quality, channel_axis
        As for `denoise`. With an `operator`, `sigma` is the noise of each real number in y, in y's units. Without one,
        whole numbers that vary as counts do are counts, and anything else is taken to have no noise.

    Returns
    -------
    array or tensor
        Of the type and device of the input, or of `start`. If it is in doubt, a `DoubtfulResultWarning` says why.

    Examples
    --------
    >>> restore(np.random.rand(20, 30), sigma=0.01, upscale=2, quality="fast").shape
    (40, 60)
    >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
    >>> odd_columns = lambda u: u[:, 1::2]
    >>> image = restore(odd_columns(ramp), operator=odd_columns, start=torch.zeros(32, 32))
    >>> bool((image - ramp).abs().max() < 0.05)
    True
    """
    require_one_degradation(blur, mask, upscale, operator)
    if (operator is None) != (start is None):
        raise UserError("Give operator= and start= together: start is an image of the result's shape, such as zeros.")
    seeds = [None] if draws is None else range(require_count("draws", draws))
    prior = prior_beside(observed, prior)
    require_signal(prior.layout, "images", "Restoring")
    options = checked_options(prior, sigma if operator is None else None, noise, 1.0, quality)
    findings = Findings()
    if start is None:
        tasks = (Task(options, findings, seed) for seed in seeds)
        results = [_restore_image(observed, task, blur, mask, upscale, channel_axis) for task in tasks]
    else:
        results = restore_measured(observed, operator, start, sigma, options, findings, seeds, channel_axis)
    for note in dict.fromkeys(findings.notes):
        log.info("%s", note)
    warn_of_doubts(dict.fromkeys(findings.doubts))
    if draws is None:
        return results[0]
    return torch.stack(results) if isinstance(results[0], Tensor) else np.stack(results)
