"""Writing pictures, saying what a format cannot hold, and reading the result back before it gets its name."""

import math
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import SUFFIXES, suffix_of
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import family_of, naming_the_extra, reader_of

_WRITERS = {"tiff": "tiff_writing", "bitmaps": "bitmap_writing"}
_FROM_ANY_FAMILY = ("tiff", "bitmaps", "netpbm", "npy")
_EXACT_FAMILIES = ("tiff", "npy", "nifti", "mrc", "fits", "ome_zarr")
_MOST_NAMES = 12


def _family_for(path: Path, picture: Picture) -> str:
    if family := family_of(path):
        return family
    is_other_signal = any(suffix_of(path) in suffixes for suffixes in SUFFIXES.values())
    if getattr(picture.source, "family", None) == "ome_zarr" and not is_other_signal:  # a store may have any name
        return "ome_zarr"
    raise UserError(f"Cannot write an image to {path}. Use the input's extension, or .tif, .png, .jpg or .npy.")


def _plan(path: Path, pictures: list[Picture]) -> tuple[str, Any, list[Picture]]:
    """The family, the module that writes it, and the pictures as that takes them."""
    family = _family_for(path, pictures[0])
    if getattr(pictures[0].source, "family", None) != family:
        if family not in _FROM_ANY_FAMILY:
            raise UserError(f"{path} needs the header of an input of the same format. Use .tif or .npy.")
        pictures = [picture.as_meant() for picture in pictures]
    return family, import_module(f"clsgd_lightning.formats.images.{_WRITERS.get(family, family)}"), pictures


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    rest = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest


def check_format(path: Path, given: list[Picture]) -> list[str]:
    """What writing to `path` would lose or leave as it is. Refuses what cannot be converted sensibly."""
    with naming_the_extra(path):
        _, writer, pictures = _plan(path, given)
    copied = [name for picture in pictures for name in picture.copied]
    messages: list[str] = []
    lost: list[str] = []
    if pictures[0].source is None:
        messages, kept = writer.check(path, pictures)
        names = [name for picture in pictures for name in picture.metadata if name != "orientation"]
        names += ["no-data value" for picture in pictures if picture.no_data is not None]
        lost = [name for name in names if name not in kept] + copied
    elif copied:
        messages.append(f"{path} has a plain copy of what is not known to be a measurement: {_listed(copied)}.")
    lost += [name for picture in pictures for name in picture.lost]
    if lost:
        messages.append(f"{path} does not keep the input's {_listed(lost)}.")
    return messages


def _outline(pictures: list[Picture]) -> list[tuple[list[int], str]]:
    """Each picture's shape without axes of length 1, and its type."""
    return [([side for side in picture.array.shape if side > 1], picture.dtype.name) for picture in pictures]


def _last_values(picture: Picture) -> np.ndarray:
    """The end of the array, which a cut file lacks. It takes one page to decode."""
    shape = picture.array.shape
    axis = max((axis for axis, side in enumerate(shape) if side > 1), default=0)
    key = tuple(slice(None) if index == axis else side - 1 for index, side in enumerate(shape))
    return np.asarray(picture.array[key])


def _values_by_type(pictures: list[Picture]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for picture in pictures:
        counts[picture.dtype.name] = counts.get(picture.dtype.name, 0) + math.prod(picture.array.shape)
    return counts


def _difference(meant: list[Picture], found: list[Picture], exact: bool) -> str | None:
    if len(meant) != len(found):  # a reader may gather like pages into one stack
        same = _values_by_type(meant) == _values_by_type(found)
        return None if same else f"it holds {_outline(found)}, and not {_outline(meant)}"
    if _outline(meant) != _outline(found):
        return f"it holds {_outline(found)}, and not {_outline(meant)}"
    for wanted, read in zip(meant, found, strict=True):
        if exact and not np.array_equal(_last_values(wanted), _last_values(read), equal_nan=True):
            return "its pixels differ from those that were written"
    return None


def _read_back(partial: Path, path: Path, family: str, writer: Any, meant: list[Picture]) -> None:
    try:
        with ExitStack() as files:
            found = getattr(writer, "read_back", reader_of(partial).read)(partial, files)
            if hasattr(writer, "difference"):
                difference = writer.difference(path, meant, found)
            else:
                difference = _difference(meant, found, family in _EXACT_FAMILIES)
    except MemoryError:
        raise
    except Exception as error:  # each decoder raises its own kinds
        difference = str(error).replace(str(partial), "it")
    if difference:
        raise UserError(f"{path} was not written, since it did not read back whole: {difference.rstrip('.')}.")


def write_image(path: Path, given: list[Picture]) -> None:
    """Writes pictures. The file gets its name once it has been read back."""
    check_format(path, given)
    family, writer, pictures = _plan(path, given)
    if hasattr(writer, "as_stored"):
        pictures = writer.as_stored(path, pictures)
    with atomic_path(path) as partial:
        writer.write(partial, path, pictures)
        _read_back(partial, path, family, writer, pictures)
