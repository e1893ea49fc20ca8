"""Reading TIFF files: plain, ImageJ's, OME and GeoTIFF. Each of tifffile's series is a picture."""

import logging
import math
import re
import threading
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats import bitmaps
from clsgd_lightning.formats.folders import UNSUPPORTED
from clsgd_lightning.formats.lazy import Array, DiskArray, Paged
from clsgd_lightning.formats.levels import full_scale
from clsgd_lightning.formats.picture import Picture, guessed_axes

EXIF_DIRECTORIES = {34665: "EXIF", 34853: "GPS position"}
EXIF_TEXTS = (271, 272, 306, 315, 33432)  # make, model, date, artist and copyright
# Tags that say how the pixels are stored, or that the writer sets through its own arguments.
LAYOUT_TAGS = tifffile.TIFF.TAG_FILTERED | {
    254,
    255,
    282,
    283,
    288,
    289,
    296,
    320,
    347,
    *range(512, 522),
    *range(529, 533),
}
POINTING_TAGS = (33628, 33629, 33630, 33631, 34412, 34362)  # to other places in the file, which move
_TAG_NAMES = dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113), "GeoTIFF tags")
_TAG_NAMES |= dict.fromkeys((50838, 50839), "ImageJ metadata")
_COMMON_TAGS = (270, 274, 305, 700, 34675, *EXIF_TEXTS)
_MINISWHITE, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 2, 3, 5, 6


@dataclass(frozen=True)
class TiffSource:
    """outer: how many of the series' axes count pages.

    stored: the pixels, if they are all that the file shows and lie in one block, as ImageJ needs them.
    """

    file: Any
    series: Any
    outer: int
    stored: DiskArray | None
    family = "tiff"


class _Damage(logging.Handler):
    """tifffile logs a broken chain of pages, and goes on with those before the break."""

    def __init__(self) -> None:
        super().__init__()
        self.thread, self.messages = threading.get_ident(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().rpartition("> ")[2]
        if record.thread == self.thread and re.search(
            "invalid (page|circular|offset)|corrupted (file|tag list)", message
        ):
            self.messages.append(message)


def _pages(series: Any) -> list[Any]:
    return [page for level in series.levels for page in level]


def _open(path: Path, files: ExitStack) -> Any:
    """As plain pages if its metadata does not match them, as in one file of a larger OME set."""
    logger, damage = logging.getLogger("tifffile"), _Damage()
    logger.addHandler(damage)
    try:
        file = files.enter_context(tifffile.TiffFile(path, _multifile=False))
        whole = all(page is not None for series in file.series if series.dataoffset is None for page in _pages(series))
        planes = sum(level.size // level.keyframe.size for series in file.series for level in series.levels)
        if not whole or planes < len(file.pages):
            flags = dict.fromkeys(("is_ome", "is_imagej", "is_shaped", "is_mmstack", "is_scanimage"), False)
            file = files.enter_context(tifffile.TiffFile(path, **flags))
        elif file.is_imagej and planes < file.imagej_metadata.get("images", 1) // file.pages.first.samplesperpixel:
            raise ValueError("it ends before its last slice")
    finally:
        logger.removeHandler(damage)
    if damage.messages:
        raise ValueError(damage.messages[0])
    return file


def _is_lookup_table(file: Any, page: Any) -> bool:
    """Whether a palette only colours measured values. In a picture's own palette, neighbours are unrelated."""
    if file.is_imagej or page.bitspersample > 8:
        return True
    colours = page.colormap.astype(float)
    return np.abs(np.diff(colours)).sum(axis=0).max() < 0.15 * colours.max()


def _needs_pillow(file: Any, page: Any) -> bool:
    """For bitmaps, palettes and uncommon colour spaces."""
    if page.bitspersample < 8:
        return True
    if page.photometric == _PALETTE:
        return not _is_lookup_table(file, page)
    return page.photometric not in (0, 1, _RGB, _CMYK) and (page.photometric, page.compression) != (_YCBCR, 7)


def _exif(path: Path) -> bytes | None:
    with suppress(Exception), path.open("rb") as stream:  # cameras often write odd EXIF
        (stored := Image.Exif()).load_from_fp(stream)
        exif = Image.Exif()
        exif.update({code: stored[code] for code in (*EXIF_TEXTS, bitmaps.ORIENTATION) if code in stored})
        for code in set(EXIF_DIRECTORIES) & set(stored):
            exif[code] = {key: value for key, value in stored.get_ifd(code).items() if key != 40965}
        return exif.tobytes() if set(exif) - {bitmaps.ORIENTATION} else None
    return None


def _metadata(file: Any, series: Any, exif: bytes | None) -> dict[str, Any]:
    page = series.keyframe
    per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if 282 in page.tags else None
    own_description = file.is_imagej or file.is_ome or file.is_shaped
    found = {
        "colour profile": page.iccprofile,
        "orientation": int(page.tags.valueof(bitmaps.ORIENTATION, 1)),
        "resolution": per_inch and tuple(dots * per_inch for dots in page.resolution),
        "EXIF": exif,
        "XMP": xmp.encode() if isinstance(xmp := page.tags.valueof(700), str) else bytes(xmp or b""),
        "comment": None if own_description else page.description.encode(),
    }
    names = [_TAG_NAMES.get(tag.code, tag.name) for tag in page.tags if tag.code not in (*LAYOUT_TAGS, *_COMMON_TAGS)]
    present = {"ImageJ metadata": file.is_imagej, "OME-XML": file.is_ome, "pyramid": len(series.levels) > 1}
    present["lookup table"] = page.colormap is not None
    names += [name for name, is_present in present.items() if is_present]
    return {name: value for name, value in found.items() if value} | dict.fromkeys(names)


def _axes(series: Any) -> str:
    letters = series.axes
    if letters.count("Y") != 1 or letters.count("X") != 1:
        return guessed_axes(series.shape)
    names = {"S": "C", "C": "S" if "S" in letters else "C", "Q": "I"}
    return "".join(names.get(letter, letter if letter in "TZIYX" else "S") for letter in letters)


def _alpha(file: Any, page: Any, picture: Picture) -> int | None:
    """tifffile marks the fourth plane of any array as alpha, so in its files an alpha must be opaque somewhere."""
    kinds = [int(kind) for kind in page.extrasamples]
    if not any(kinds) or picture.length("C") != page.samplesperpixel:
        return None
    channel = page.samplesperpixel - len(kinds) + next(index for index, kind in enumerate(kinds) if kind)
    if not file.is_shaped:
        return channel
    plane = next(picture.sequences()).read(0, 1)[0, ..., channel]
    neighbours_agree = np.mean(plane[:, 1:] == plane[:, :-1]) > 0.5 if plane.shape[1] > 1 else True
    return channel if np.mean(plane == full_scale(plane.dtype)) > 0.2 or neighbours_agree else None


def _picture(file: Any, series: Any, stream: Any, exif: bytes | None) -> Picture:
    page, shape = series.keyframe, series.shape
    outer = next(axis for axis in range(len(shape) + 1) if math.prod(shape[axis:]) == page.size)
    array: Array = Paged(lambda number: series[number].asarray(), outer, shape, series.dtype)
    stored = None
    if series.dataoffset is not None:
        array = block = DiskArray(stream, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder))
        stored = block if len(file.series) == len(series.levels) == 1 and not file.is_ome else None
    colour = {_RGB: "RGB", _YCBCR: "RGB", _CMYK: "CMYK"}.get(page.photometric, "channels")
    top = 2**page.bitspersample - 1 if series.dtype.kind == "u" else 0 if series.dtype.kind == "i" else 1
    no_data = None
    with suppress(ValueError, TypeError):
        no_data = float(page.tags.valueof(42113))
    lost = [page.tags[code].name for code in POINTING_TAGS if code in page.tags]
    lost += [name for code, name in EXIF_DIRECTORIES.items() if code in page.tags and (file.is_bigtiff or not exif)]
    picture = Picture(
        array,
        _axes(series),
        colour,
        metadata=_metadata(file, series, exif),
        source=TiffSource(file, series, outer, stored),
        scale=(-1, top) if page.photometric == _MINISWHITE else (1, 0),
        no_data=no_data,
        lost=() if stored else tuple(lost),
    )
    return replace(picture, alpha=_alpha(file, page, picture))


def read(path: Path, files: ExitStack) -> list[Picture]:
    file = _open(path, files)
    if file.is_dng:
        raise UserError(f"{path} is {UNSUPPORTED['.dng']}.")
    chosen = [series for series in file.series if not (series.keyframe.is_reduced or series.keyframe.is_mask)]
    chosen, exif = chosen or file.series, _exif(path)
    if any(_needs_pillow(file, series.keyframe) for series in chosen):
        tags = [
            name for name, value in _metadata(file, chosen[0], exif).items() if value is None and "lookup" not in name
        ]
        return [replace(picture, lost=(*tags, *["EXIF"] * bool(exif))) for picture in bitmaps.read(path, files)]
    stream = files.enter_context(path.open("rb"))
    return [_picture(file, series, stream, exif) for series in chosen]
