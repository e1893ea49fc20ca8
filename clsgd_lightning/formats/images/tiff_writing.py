"""Writing TIFF files: as a copy of the input, page for page like it, or anew from another family."""

import math
import struct
from collections.abc import Callable
from functools import partial as bound
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.formats.images import raw
from clsgd_lightning.formats.images.bitmaps import ORIENTATION
from clsgd_lightning.formats.images.lazy import pages_of, reduced
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.tiff import EXIF_DIRECTORIES, EXIF_TEXTS, LAYOUT_TAGS, POINTING_TAGS, resolution_of

_KEEPS = ("colour profile", "EXIF", "XMP", "resolution", "comment", "no-data value")
_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)
_BIG = 3 << 30


def check(path: Path, pictures: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
    return [], _KEEPS


def _bytes_in(pictures: list[Picture]) -> int:
    return sum(math.prod(picture.array.shape) * picture.dtype.itemsize for picture in pictures)


def _exif_of(picture: Picture) -> Image.Exif:
    exif = Image.Exif()
    exif.load(picture.metadata.get("EXIF", b""))
    return exif


def _placeholders(exif: Image.Exif) -> list[tuple[Any, ...]]:
    """tifffile writes no EXIF directories. These tags, one below theirs, keep their places for `_append_exif`."""
    return [(code - 1, "I", 1, 0, True) for code in EXIF_DIRECTORIES if exif.get_ifd(code)]


def _append_exif(path: Path, exif: Image.Exif) -> None:
    with tifffile.TiffFile(path) as file:
        order = file.byteorder
        tags = file.pages.first.tags
        entries = {code: tags[code - 1].offset for code in EXIF_DIRECTORIES if code - 1 in tags}
    with path.open("rb+") as stream:
        for code, entry in entries.items():
            directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
            directory.update({key: value for key, value in exif.get_ifd(code).items() if key != 40965})
            offset = -(-stream.seek(0, 2) // 2) * 2  # directories start on a word
            stream.seek(offset)
            stream.write(directory.tobytes(offset))
            stream.seek(entry)
            stream.write(struct.pack(f"{order}HHII", code, 4, 1, offset))


def _write_anew(path: Path, pictures: list[Picture], exif: Image.Exif) -> None:
    big = _bytes_in(pictures) > _BIG
    with tifffile.TiffWriter(path, bigtiff=big) as writer:
        for picture in pictures:
            metadata = picture.metadata
            interleaved = picture.axes.endswith("C") and picture.length("C") > 1
            tags = [(ORIENTATION, "H", 1, metadata.get("orientation", 1), False)]
            tags += [(code, "s", 0, str(exif[code]).encode(), True) for code in EXIF_TEXTS if code in exif]
            if picture.no_data is not None:
                tags.append((42113, "s", 0, f"{picture.no_data:.17g}", False))
            if xmp := metadata.get("XMP"):
                tags.append((700, "B", len(xmp), xmp, True))
            if picture is pictures[0] and not big:
                tags += _placeholders(exif)
            dpi = metadata.get("resolution")
            colour = "separated" if picture.colour == "CMYK" else "rgb" if picture.may_be_colour else "minisblack"
            colour = colour if interleaved else "minisblack"
            further = range({"separated": 4, "rgb": 3}.get(colour, 1), picture.length("C") if interleaved else 0)
            axes = picture.axes.replace("S", "Q").replace("I", "Q")
            shape = picture.array.shape
            if len(shape) > 2 and shape[-1] == 1:  # tifffile would take the rows for pages
                shape = shape[:-1]
                axes = axes[:-1]
            outer = max(0, len(axes) - 2 - interleaved)
            writer.write(
                pages_of(picture.array, outer),
                shape=shape,
                dtype=picture.dtype,
                photometric=colour,
                planarconfig="contig" if interleaved else None,
                extrasamples=["unassalpha" if channel == picture.alpha else "unspecified" for channel in further]
                or None,
                compression="zlib",
                compressionargs={"level": 1},
                iccprofile=metadata.get("colour profile"),
                resolution=tuple(map(float, dpi)) if dpi else None,
                description=metadata.get("comment"),
                metadata=None if not outer else {"axes": axes[:-1] + "S" if interleaved else axes},
                extratags=tags,
            )


def _like(page: Any, names: tuple[str, str]) -> dict[str, Any]:
    """The arguments that write a page as this one was, but never with a lossy codec."""
    tags = [tag.astuple() for tag in page.tags if tag.code not in (*LAYOUT_TAGS, *POINTING_TAGS)]
    if page.is_ome:  # its planes are found by the file's name
        old, new = (b"FileName=" + quoteattr(name).encode() for name in names)
        tags = [(270, 2, 0, tag[3].replace(old, new), True) if tag[0] == 270 else tag for tag in tags]
    is_palette = page.photometric == tifffile.PHOTOMETRIC.PALETTE
    if page.colormap is not None and not is_palette:  # ImageJ's lookup table for deep pixels
        tags.append((320, "H", page.colormap.size, page.colormap.ravel().tolist(), True))
    lossless = page.compression in _LOSSLESS
    packed = 1 < page.bitspersample < 8  # tifffile cannot compress these
    return {
        "photometric": "rgb" if page.photometric == tifffile.PHOTOMETRIC.YCBCR else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap if is_palette else None,
        "compression": None if packed else page.compression if lossless else "zlib",
        "predictor": page.predictor if lossless and not packed and page.compression != 1 else None,
        "tile": page.tile if page.is_tiled and not (page.tilewidth % 16 or page.tilelength % 16) else None,
        "bitspersample": page.bitspersample if page.bitspersample < 8 else None,
        "volumetric": page.imagedepth > 1,
        "subfiletype": page.subfiletype,
        "resolution": resolution_of(page),
        "resolutionunit": page.resolutionunit,
        "extratags": tags,
        "software": False,
        "metadata": None,
    }


def _plane(picture: Picture, number: int, shape: tuple[int, ...]) -> np.ndarray:
    """A page of the result, at the size of a level of its pyramid."""
    values = np.asarray(picture.array[np.unravel_index(number, picture.array.shape[: picture.source.outer])])
    values = values.reshape(picture.source.series.keyframe.shape)
    return values if values.shape == shape else rounded(reduced(values, shape, picture.no_data is None), values.dtype)


def _write_like_source(path: Path, name: str, pictures: list[Picture], exif: Image.Exif) -> None:
    file = pictures[0].source.file
    names = (file.filename, name)
    big = file.is_bigtiff or _bytes_in(pictures) > _BIG
    placeholders = [] if big else _placeholders(exif)
    with tifffile.TiffWriter(path, bigtiff=big, byteorder=file.byteorder, ome=False, shaped=False) as writer:
        results: dict[int, Callable[[tuple[int, ...]], np.ndarray]] = {
            page.offset: bound(_plane, picture, number)
            for picture in pictures
            for level in picture.source.levels
            for number, page in enumerate(level)
        }
        for index in range(len(file.pages)):
            main = file.pages.get(index).aspage()
            below = [page.aspage() for page in main.pages or ()]
            for page in (main, *below):
                options = _like(page, names)
                result = results.pop(page.offset, None)
                if page is main and index == 0:
                    options["extratags"] += placeholders
                values = page.asarray() if result is None else result(page.shape)
                writer.write(values, subifds=len(below) if page is main and below else None, **options)
    if results:
        raise UserError(f"{len(results)} planes of {file.filename} have no page of their own. Write it as .npy.")


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    if getattr(pictures[0].source, "stored", None):
        raw.write_copy(partial, pictures, pictures[0].source.outer)
        return
    exif = _exif_of(pictures[0])
    if pictures[0].source is None:
        _write_anew(partial, pictures, exif)
    else:
        _write_like_source(partial, path.name, pictures, exif)
    if _placeholders(exif):
        _append_exif(partial, exif)
