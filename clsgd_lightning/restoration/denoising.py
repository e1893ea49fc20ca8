"""`denoise`: arrays as users hold them, in and out."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import UserError, require_choice, warn_of_doubts
from clsgd_lightning.formats.arrays import Signal, as_array, is_complex, is_frame, like, mask_of
from clsgd_lightning.priors.choices import HUM_NAMES
from clsgd_lightning.priors.file import prior_beside
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.noise_choice import Noise
from clsgd_lightning.restoration.options import Request, checked_options
from clsgd_lightning.restoration.points import restored_rows
from clsgd_lightning.restoration.vectors import TILE
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout


def denoise(
    noisy: Signal,
    prior: Prior | None = None,
    sigma: Any = None,
    *,
    noise: Noise = "auto",
    strength: float = 1.0,
    quality: str | None = None,
    axes: str | None = None,
    channel_axis: int | None = -1,
    rate: float | None = None,
    tile: int = TILE,
    progress: Progress | None = None,
    fill: bool = False,
    hum: str | int = "auto",
) -> Signal:
    """Removes noise from an image, a sound, traces or points.

    Parameters
    ----------
    noisy
        An array or a tensor. It is an image, a sound or traces (T,) or (T, C), or, for a prior of points, (n, d).
        Points may also be a data frame, whose columns are matched by name.
    prior
        By default the packaged one for images, and none for sounds and traces.
    sigma
        The standard deviation of white noise, as a fraction of full scale for integers and in the array's own units for
        floats, traces and points. Points need it, and take one for each column too: as a sequence, or by name, where a
        column that is not named has none.
    noise
        For images without `sigma`. "auto" estimates how the noise depends on brightness and frequency, and "white" only
        its level. A `NoiseModel`, or its file, is used as it is.
    strength
        1 removes the noise. Less removes only that share of it, so 0 gives back the input. More, up to 4, assumes that
        many times the noise.
    quality
        "fast", "default" or "best", for images. A prior has its own default.
    axes
        Of an image, such as "ZYX", "CYX" or "SCYX", where S counts independent samples. Correlated slices along Z or T
        are denoised together, and every channel is data. "T", "TC" or "CT" means traces.
    channel_axis
        Without `axes`, an image is (H, W), or has 1 to 4 channels along this axis, of which a second or fourth is
        alpha. With None it is a stack.
    rate
        In Hz. With it, the array is a sound, or below 1,000 Hz traces. An audio prior's own by default.
    tile
        How many patches torch denoises at once; a GPU takes 32 times as many. The CPU kernel has no need of it.
    progress
        Called with shares of the work that add up to 1.
    fill
        Fills in a table's gaps, with the mean of a number and the likeliest word. It then needs no `sigma`.
    hum
        For traces and sounds with a `rate`: "auto", "off", or the frequency of the mains, 50 or 60.

    Returns
    -------
    array or tensor
        With the input's shape, type and device, and NaN where the input has. A tensor on a GPU is denoised there.

    Examples
    --------
    >>> noisy = 0.5 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    >>> bool(denoise(noisy).std() < 0.02)
    True
    >>> np.array_equal(denoise(noisy, strength=0), noisy)
    True
    """
    options = checked_options(prior_beside(noisy, prior), sigma, noise, strength, quality, tile, fill)
    options = replace(options, hum=str(hum))
    require_choice("hum", options.hum, HUM_NAMES)
    layout: Layout = options.prior.layout

    if is_frame(noisy) or (layout.has_text and axes is None and rate is None):
        from clsgd_lightning.signals.rows import change_of  # with Arrow, which images do not need

        change = change_of(noisy, layout)
        rows = change.frame_with(restored_rows(change.before, options))
        if isinstance(rows, np.ndarray):
            return rows.reshape(np.shape(noisy))  # type: ignore[return-value]
        return rows if isinstance(rows, type(noisy)) else type(noisy)(rows)
    request = Request(options, prior is not None, axes, channel_axis=channel_axis, rate=rate, progress=progress)
    kind = kind_of(layout).for_array(axes, rate)
    if kind.signal not in ("traces", "audio") and options.hum != "auto":
        raise UserError('hum is for traces and sounds. Give axes="T" or rate= too.')
    parts: list[Any] = [noisy.real, noisy.imag] if is_complex(noisy) else [noisy]
    request = replace(request, progress=part_of(progress, 1 / len(parts)))
    results, doubts = zip(*(kind.denoise(as_array(part), mask_of(part), request) for part in parts), strict=True)
    warn_of_doubts(dict.fromkeys(chain(*doubts)))
    return like(results[0] if len(parts) == 1 else results[0] + 1j * results[1], noisy)
