"""`denoise`: arrays as users hold them, in and out."""

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.errors import warn_of_doubts
from clsgd_lightning.formats.arrays import Signal, as_array, like, mask_of
from clsgd_lightning.formats.tables.frames import is_frame
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.noise_choice import Noise
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning as NoiseRangeWarning
from clsgd_lightning.restoration.options import Request, checked_options
from clsgd_lightning.restoration.points import denoise_points
from clsgd_lightning.restoration.vectors import TILE
from clsgd_lightning.signals.kind import kind_of, usual_kind
from clsgd_lightning.signals.layout import table_of


def denoise(
    noisy: Signal,
    prior: Prior | None = None,
    sigma: float | str | None = None,
    *,
    noise: Noise = "auto",
    strength: float = 1.0,
    quality: str | None = None,
    axes: str | None = None,
    channel_axis: int | None = -1,
    rate: int | None = None,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Signal:
    """Removes noise from an image, a sound or points.

    Parameters
    ----------
    noisy
        An array or a tensor. It is an image, a sound (T,) or (T, C), or, for a prior of points, (n, d). Points may also
        be a data frame, whose columns are matched by name.
    prior
        By default the packaged one for images, and none for sounds.
    sigma
        The standard deviation of white noise, as a fraction of full scale for integers and in the array's own units for
        floats and points. Points need it.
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
        are denoised together, and every channel is data.
    channel_axis
        Without `axes`, an image is (H, W), or has 1 to 4 channels along this axis, of which a second or fourth is
        alpha. With None it is a stack.
    rate
        Of a sound, in Hz. An audio prior's own by default.
    tile
        How many patches torch denoises at once. The CPU kernel has no need of it.
    progress
        Called with shares of the work that add up to 1.

    Returns
    -------
    array or tensor
        With the input's shape, type and device, and NaN where the input has.

    Examples
    --------
    >>> noisy = 0.5 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    >>> bool(denoise(noisy).std() < 0.02)
    True
    >>> np.array_equal(denoise(noisy, strength=0), noisy)
    True
    """
    options = checked_options(default_prior() if prior is None else prior, sigma, noise, strength, quality, tile)
    layout = options.prior.layout

    if is_frame(noisy):
        table = table_of(noisy, layout)
        return table.with_rows(denoise_points(table.all_rows(), options.prior, options.sigma, options.strength))
    request = Request(options, prior is not None, axes, channel_axis=channel_axis, rate=rate, progress=progress)
    kind = kind_of(layout) if rate is None or layout.signal == "points" else usual_kind("audio")
    result, doubts = kind.denoise(as_array(noisy), mask_of(noisy), request)
    warn_of_doubts(doubts)
    return like(result, noisy)
