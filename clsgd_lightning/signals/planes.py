"""Images, from files or memory, as grey blocks (Z, H, W) with a contrast of about 1."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from clsgd_lightning.compute.spans import even_cuts
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import Page, open_pictures, planes_in
from clsgd_lightning.formats.levels import exposure_gain, grey_planes
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.noise.invalid_pixels import contrast_of, without_outliers
from clsgd_lightning.noise.model import colour_basis

Source = Path | np.ndarray
_SLICES_IN_A_BLOCK = 16


@contextmanager
def pictures_in(source: Source, axes: str | None = None) -> Iterator[list[Picture]]:
    with ExitStack() as files:
        if isinstance(source, Path):
            yield [picture.named(axes).as_meant() for picture in open_pictures(source, files)]
        else:
            yield [picture_of(source, axes, None if is_volume(source) else -1)]


def _grey(page: Page, no_data: float | None) -> list[np.ndarray]:
    planes = grey_planes(page.pixels, page.colour)
    if no_data is not None:
        planes = [np.where((page.pixels == no_data).any(axis=2), np.nan, plane) for plane in planes]
    return planes if page.pixels.dtype == np.uint8 else [without_outliers(plane) for plane in planes]


def _opponent(page: Page, no_data: float | None) -> np.ndarray:
    """(3, H, W): the brightness and two differences of the colours. A grey image has none."""
    is_rgb = page.colour == "RGB"
    channels = [replace(page, pixels=page.pixels[..., [index]], colour="grey") for index in range(3 if is_rgb else 0)]
    planes = [_grey(channel, no_data)[0] for channel in channels] or _grey(page, no_data)[:1] * 3
    return np.tensordot(colour_basis(3), planes, 1)


def as_colours(planes: np.ndarray) -> np.ndarray:
    """(H, W, 3) in RGB, from opponent planes. A grey image (H, W) stays as it is."""
    return planes if planes.ndim == 2 else np.tensordot(planes, colour_basis(3), (0, 0))


def has_colour(source: Source, axes: str | None = None) -> bool:
    with pictures_in(source, axes) as pictures:
        page = Page.of(*planes_in(pictures)[0])
        return page.colour == "RGB" and bool(np.ptp(page.pixels[..., :3], axis=2).any())


def read_blocks(
    source: Source, depth: int = 1, axes: str | None = None, colour: bool = False
) -> tuple[Iterator[np.ndarray], float]:
    """One plane at a time, or several if `depth` is above 1, and the gain that they were given. Outliers are NaN.

    In `colour`, a block is the three opponent planes of one image.
    """
    with ExitStack() as opening:
        pictures = opening.enter_context(pictures_in(source, axes))
        deep = [place for place in planes_in(pictures) if place[0].picture.dtype != np.uint8]
        planes = (plane for place in evenly(deep, 16) for plane in _grey(Page.of(*place), place[0].picture.no_data))
        gain = exposure_gain(max(map(contrast_of, planes), default=0))
        opened = opening.pop_all()

    def blocks() -> Iterator[np.ndarray]:
        with opened:
            for frames in (frames for picture in pictures for frames in picture.sequences()):
                count = len(frames) if depth == 1 else max(1, len(frames) // max(_SLICES_IN_A_BLOCK, 2 * depth))
                for start, stop in pairwise(even_cuts(len(frames), count)):
                    if colour:
                        yield _opponent(Page.of(frames, start), frames.picture.no_data) * gain
                        continue
                    pages = (_grey(Page.of(frames, index), frames.picture.no_data) for index in range(start, stop))
                    yield from (np.stack(channel) * gain for channel in zip(*pages, strict=True))

    return blocks(), gain


def central_crop(image: np.ndarray, side: int) -> np.ndarray:
    """Returns the middle of an image. That of a volume, about as many voxels as of a plane."""
    sides = (_SLICES_IN_A_BLOCK, side // 3, side // 3) if is_volume(image) else (side, side)
    starts = (max(0, (length - wanted) // 2) for length, wanted in zip(image.shape, sides, strict=False))
    return image[tuple(slice(start, start + wanted) for start, wanted in zip(starts, sides, strict=True))].copy()
