"""Writing pictures, and saying what a format cannot hold."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import atomic_path
from clsgd_lightning.formats.images import Page, family_of, naming_the_extra
from clsgd_lightning.formats.picture import Picture

_WRITERS = {"tiff": "tiff_writing", "bitmaps": "bitmap_writing"}
_FROM_ANY_FAMILY = ("tiff", "bitmaps", "npy")


def _plan(path: Path, given: Sequence[Picture | Page]) -> tuple[Any, list[Picture]]:
    """The module that writes, and the pictures as it takes them."""
    pictures = [item.as_picture() if isinstance(item, Page) else item for item in given]
    if (family := family_of(path)) is None:
        raise UserError(f"Cannot write an image to {path}. Use the input's extension, or .tif, .png, .jpg or .npy.")
    if getattr(pictures[0].source, "family", None) != family:
        if family not in _FROM_ANY_FAMILY:
            raise UserError(f"{path} needs the header of an input of the same format. Use .tif or .npy.")
        pictures = [picture.as_meant() for picture in pictures]
    return import_module(f"clsgd_lightning.formats.{_WRITERS.get(family, family)}"), pictures


def check_format(path: Path, given: Sequence[Picture | Page]) -> list[str]:
    """What writing to `path` would lose. Refuses what cannot be converted sensibly."""
    with naming_the_extra(path):
        writer, pictures = _plan(path, given)
        losses, kept = (list[str](), None) if pictures[0].source else writer.check(path, pictures)
    names = [name for picture in pictures for name in picture.metadata if kept is not None and name not in kept]
    names += [name for picture in pictures for name in picture.lost]
    if names := [name for name in dict.fromkeys(names) if name != "orientation"]:
        losses.append(f"{path} does not keep the input's {', '.join(names)}.")
    return losses


def write_image(path: Path, given: Sequence[Picture | Page]) -> None:
    check_format(path, given)
    writer, pictures = _plan(path, given)
    with atomic_path(path) as partial:
        writer.write(partial, path, pictures)
