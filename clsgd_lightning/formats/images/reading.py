"""Opening image files of every family, and their planes one by one."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import FAMILIES, is_store, signal_of, suffix_of
from clsgd_lightning.formats.images.picture import Frames, Picture
from clsgd_lightning.formats.levels import require_pixels

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETPBM_MAGIC = re.compile(rb"P([1-7fF]|F4)\s")
_OPTIONAL = ("nibabel", "mrcfile", "astropy", "zarr", "pillow_heif")


def family_of(path: Path) -> str | None:
    if (suffix := suffix_of(path)) == ".npy":
        return "npy"
    return next((family for family, suffixes in FAMILIES.items() if suffix in suffixes.split()), None)


@contextmanager
def naming_the_extra(path: Path) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        if (name := (error.name or "").partition(".")[0]) not in _OPTIONAL:
            raise
        raise UserError(
            f'{path} needs {name}. In your clone, run: pip install -c constraints.txt ".[formats]"'
        ) from error


def reader_of(path: Path) -> Any:
    family = "ome_zarr" if is_store(path) else family_of(path)
    if family is None:
        signal_of(path)  # which names a way to convert it
    if family in ("tiff", "netpbm", "bitmaps", None):  # these often carry each other's extensions
        with path.open("rb") as file:
            magic = file.read(4)
        family = "tiff" if magic in _TIFF_MAGIC else "netpbm" if _NETPBM_MAGIC.match(magic) else "bitmaps"
    return import_module(f"clsgd_lightning.formats.images.{family}")


def open_pictures(path: Path, files: ExitStack) -> list[Picture]:
    """Large ones are read as they are indexed, for as long as `files` is open."""
    try:
        with naming_the_extra(path):
            pictures = reader_of(path).read(path, files)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # each decoder raises its own kinds
        raise UserError(f"Cannot read the image {path}: {error}. Mend or remove it.") from error
    if not pictures:
        raise UserError(f"Cannot read the image {path}: it has no pages. Mend or remove it.")
    for picture in pictures:
        require_pixels(path, picture.length("Y") * picture.length("X"))
    return pictures


@dataclass(frozen=True)
class Page:
    """One plane: pixels (H, W, C) and alpha (H, W), in the file's own type and orientation."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    colour: str = "grey"
    profile: bytes | None = None
    exif: bytes | None = None
    orientation: int = 1
    dpi: tuple[float, float] | None = None

    @classmethod
    def of(cls, frames: Frames, index: int) -> "Page":
        picture = frames.picture
        samples = frames.read(index, index + 1)[0]
        colour = picture.colour if picture.may_be_colour else "channels" if len(picture.data_channels) > 1 else "grey"
        alpha = None if picture.alpha is None else samples[..., picture.alpha]
        get = picture.metadata.get
        pixels = samples if alpha is None else samples[..., picture.data_channels]
        details = get("colour profile"), get("EXIF"), get("orientation", 1), get("resolution")
        return cls(pixels, alpha, colour.replace("unknown", "RGB"), *details)


def planes_in(pictures: list[Picture]) -> list[tuple[Frames, int]]:
    """Where each plane is, for `Page.of`."""
    return [(frames, index) for picture in pictures for frames in picture.sequences() for index in range(len(frames))]


def read_image(path: Path) -> list[Page]:
    """Every plane of an image file, in memory.

    Parameters
    ----------
    path
        A file of any format that `clsgd denoise` reads.

    Returns
    -------
    list of Page
        Each has its `pixels` (H, W, C), in their stored type.

    Examples
    --------
    >>> np.save("image.npy", np.zeros((20, 30), np.uint16))
    >>> read_image(Path("image.npy"))[0].pixels.shape
    (20, 30, 1)
    """
    with ExitStack() as files:
        return [Page.of(*place) for place in planes_in([picture.as_meant() for picture in open_pictures(path, files)])]
