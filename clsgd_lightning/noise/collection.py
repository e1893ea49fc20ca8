"""`estimate_noise`: one model for many images from the same camera or microscope."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clsgd_lightning.compute.threads import serial_torch
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import Page, planes_in
from clsgd_lightning.noise.blocks import bin_2x2
from clsgd_lightning.noise.estimate import distinct_channels, estimate_from_tiles
from clsgd_lightning.noise.invalid_pixels import contrast_of, invalid_pixels
from clsgd_lightning.noise.level_map_fit import with_level_map
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import mosaic_period, phases_of
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.noise.tiles import MOST_PIXELS, sample_tiles

MOST_IMAGES = 64
_MOST_FOR_A_MAP = 16


def evenly(items: Sequence[Any], count: int = MOST_IMAGES) -> list[Any]:
    """At most `count` of the items, from all over them."""
    count = min(count, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def _with_shared_map(model: NoiseModel, images: list[np.ndarray]) -> NoiseModel:
    """One map for images (H, W, C) of one size: the median of their own."""
    invalid = np.stack([invalid_pixels(pixels) for pixels in images], axis=1)
    model = with_level_map(model, np.stack(images), invalid)
    if model.level_map is None:
        return model
    factors = np.median(model.level_map.factors, axis=1, keepdims=True)
    return replace(model, level_map=replace(model.level_map, factors=factors))


@serial_torch()
def shared_noise(
    images: Iterable[np.ndarray], count: int, colour: bool = True, white: bool = False, mapped: bool = True
) -> NoiseModel:
    """Returns the noise model of about `count` images (H, W, C). Only a sample of each is kept in memory."""
    tiles = []
    kinds = set()
    sizes = set()
    whole: list[np.ndarray] = []
    for pixels in map(distinct_channels, images):
        kinds.add(f"{pixels.shape[2]} × {'float' if pixels.dtype.kind == 'f' else pixels.dtype}")
        period = mosaic_period(pixels[..., 0]) if pixels.shape[2] == 1 else 1
        for phase in phases_of(period):
            tiles += sample_tiles(pixels[phase], MOST_PIXELS // count // period**2)
        sizes.add(pixels.shape if period == 1 else None)
        if len(whole) < _MOST_FOR_A_MAP and (not whole or len(whole) * pixels.size < 4 * MOST_PIXELS):
            whole.append(pixels)
    if len(kinds) != 1:
        found = " and ".join(sorted(kinds)) or "no images"
        raise UserError(f"One noise model needs images with the same channels and type, and here are {found}.")
    model = estimate_from_tiles(tiles, colour, "float" not in kinds.pop(), white)
    if white or not mapped or len(sizes) > 1 or None in sizes:
        return model
    return _with_shared_map(model, whole)


def _even_noise(planes: np.ndarray) -> NoiseModel:
    chosen = evenly(list(planes[..., None]))
    return shared_noise(chosen, len(chosen), mapped=False)


def with_white_noise(planes: np.ndarray, most_binnings: int = 2) -> tuple[np.ndarray, float]:
    """Float planes (Z, H, W) → ones in about the same units whose noise is white and of one variance, and its σ.

    Correlated noise becomes nearly white when the planes are binned 2×2.
    """
    model = _even_noise(planes)
    for _ in range(most_binnings):
        if model.spectra[0].is_white or min(planes.shape[1:]) < 128:
            break
        planes = bin_2x2(planes)
        model = _even_noise(planes)
    if model.is_noiseless or model.level_functions[0].is_constant:
        return planes, model.sigmas[0]
    plane = np.concatenate(planes)
    from scipy.ndimage import gaussian_filter  # slow to import, and only training needs it

    level_function = model.level_functions[0]
    with_offset = model.level_functions[0].with_anscombe_offset()
    known = np.isfinite(plane)
    stabilised = with_offset.stabilise(plane) / model.stabilised_sigma(0)
    # Below a photon a pixel the transform leaves less noise than it should, and the sketch counts on all of it.
    brightness, local = (gaussian_filter(filled(x, known), 8) for x in (plane, stabilised))
    stabilised = local + (stabilised - local) * np.sqrt(
        with_offset.variance(brightness) / level_function.variance(brightness)
    )
    scale = contrast_of(plane) / (contrast_of(stabilised) or 1.0)
    return (stabilised * scale).astype(np.float32).reshape(planes.shape), scale


def sample_planes(pictures: list[Picture], count: int) -> Iterator[Page]:
    return (Page.of(*place) for place in evenly(planes_in(pictures), count))


def estimate_noise(
    images: Any, *, axes: str | None = None, channel_axis: int | None = -1, white: bool = False
) -> NoiseModel:
    """The noise in an image, or in several from one source. `print` the result to see what it is.

    Parameters
    ----------
    images
        An array or tensor as for `denoise`, a list of them, or a stack (N, H, W) or (N, H, W, C).
    axes, channel_axis
        As for `denoise`.
    white
        Look for white noise of one level only.

    Returns
    -------
    NoiseModel
        For `denoise(noise=…)`.

    Examples
    --------
    >>> noisy = 0.5 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    >>> round(estimate_noise(noisy).sigmas[0], 2)
    0.1
    """
    if not isinstance(images, list | tuple):
        array = as_array(images)
        is_stack = array.ndim == 4 or is_volume(array, channel_axis)
        images = list(array) if is_stack and axes is None else [array]
    pictures = [picture_of(as_array(image), axes, channel_axis) for image in evenly(images)]
    pages = list(sample_planes(pictures, MOST_IMAGES))
    colour = all(page.colour != "channels" for page in pages)
    return shared_noise((page.pixels for page in pages), max(1, len(pages)), colour, white)
