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
from clsgd_lightning.formats.folders import UNSUPPORTED
from clsgd_lightning.formats.images import bitmaps, raw
from clsgd_lightning.formats.images.axes import guessed_axes
from clsgd_lightning.formats.images.lazy import Array, DiskArray, Paged
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.levels import full_scale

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
_MICROMETRES = dict.fromkeys(("µm", "μm", "um", "micron", "microns", "\\u00B5m"), 1.0) | {"nm": 1e-3, "mm": 1e3}
_MINISWHITE = 0
_RGB = 2
_PALETTE = 3
_CMYK = 5
_YCBCR = 6
_ASSOCIATED_ALPHA = 1
_PADDING = 64  # bytes that writers may leave after the last directory


@dataclass(frozen=True)
class TiffSource:
    """outer: how many of the series' axes count pages.

    levels: the series, and then the smaller ones of its pyramid.
    stored: the pixels, if they are all that the file shows and lie in one block, as ImageJ needs them.
    """

    file: Any
    series: Any
    outer: int
    stored: DiskArray | None
    levels: tuple[Any, ...] = ()
    family = "tiff"
    encode = staticmethod(np.asarray)


class _Damage(logging.Handler):
    """tifffile logs a broken chain of pages, and goes on with those before the break."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.get_ident()
        self.messages = list[str]()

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
    logger = logging.getLogger("tifffile")
    damage = _Damage()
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
        stored = Image.Exif()
        stored.load_from_fp(stream)
        exif = Image.Exif()
        exif.update({code: stored[code] for code in (*EXIF_TEXTS, bitmaps.ORIENTATION) if code in stored})
        for code in set(EXIF_DIRECTORIES) & set(stored):
            exif[code] = {key: value for key, value in stored.get_ifd(code).items() if key != 40965}
        return exif.tobytes() if set(exif) - {bitmaps.ORIENTATION} else None
    return None


def resolution_of(page: Any) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """Along X and Y, as fractions. Where only one is given, pixels are square."""
    given = [page.tags.valueof(code) for code in (282, 283)]
    valid = [value for value in given if isinstance(value, tuple) and len(value) == 2 and all(value)]
    return (valid[0], valid[-1]) if valid else None


def voxel_size_of(picture: Picture) -> dict[str, float]:
    """In µm by axis, as far as the file is ImageJ's or OME's, and says."""
    file = picture.source.file if isinstance(picture.source, TiffSource) else None
    sizes = {}
    if file and file.is_ome:
        for axis, size in re.findall(r'PhysicalSize([XYZ])="([\d.eE+-]+)"', file.ome_metadata)[:3]:
            unit = re.search(f'PhysicalSize{axis}Unit="(.*?)"', file.ome_metadata)
            sizes[axis] = float(size) * _MICROMETRES.get(unit[1] if unit else "µm", 0)
    elif file and file.is_imagej:
        said, resolution = file.imagej_metadata, resolution_of(file.pages.first)
        sizes = {
            axis: units / dots for axis, (dots, units) in zip("XY", resolution or (), strict=False) if units != dots
        }
        sizes["Z"] = abs(said.get("spacing", 0))
        units = {axis: said.get(f"{axis.lower()}unit", said.get("unit")) for axis in sizes}
        sizes = {axis: size * _MICROMETRES.get(units[axis], 0) for axis, size in sizes.items()}
    return {axis: size for axis, size in sizes.items() if size > 0}


def _metadata(file: Any, levels: list[Any], exif: bytes | None) -> dict[str, Any]:
    page = levels[0].keyframe
    per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit)
    resolution = resolution_of(page)
    own_description = file.is_imagej or file.is_ome or file.is_shaped
    xmp = page.tags.valueof(700)
    found = {
        "colour profile": page.iccprofile,
        "orientation": int(page.tags.valueof(bitmaps.ORIENTATION, 1)),
        "resolution": per_inch and resolution and tuple(per_inch * dots / units for dots, units in resolution),
        "EXIF": exif,
        "XMP": xmp.encode() if isinstance(xmp, str) else bytes(xmp or b""),
        "comment": None if own_description else page.description.encode(),
    }
    names = [_TAG_NAMES.get(tag.code, tag.name) for tag in page.tags if tag.code not in (*LAYOUT_TAGS, *_COMMON_TAGS)]
    present = {"ImageJ metadata": file.is_imagej, "OME-XML": file.is_ome, "pyramid": len(levels) > 1}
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


def _pyramids(file: Any) -> list[list[Any]]:
    """Each image's series, from the largest down. tifffile takes any smaller page for a level, marked as one or not."""
    pyramids: list[list[Any]] = []
    for series in file.series:
        pyramids.append([series])
        for level in series.levels[1:]:
            if series.kind != "generic" or level.keyframe.is_reduced or level.keyframe.is_subifd:
                pyramids[-1].append(level)
            else:
                pyramids.append([level])
    return pyramids


def _no_data(series: Any) -> float | None:
    with suppress(ValueError, TypeError):
        return float(series.keyframe.tags.valueof(42113))
    # GDAL leaves out tiles that hold nothing, and reads them as 0.
    is_sparse = series.dataoffset is None and any(0 in page.databytecounts for page in series)
    return 0.0 if is_sparse else None


def _lost_in_rewriting(file: Any, page: Any, exif: bytes | None) -> list[str]:
    lost = [page.tags[code].name for code in POINTING_TAGS if code in page.tags]
    lost += [name for code, name in EXIF_DIRECTORIES.items() if code in page.tags and (file.is_bigtiff or not exif)]
    if page.bitspersample != 8 * page.dtype.itemsize:
        lost.append(f"{page.bitspersample}-bit samples, whose numbers are now stored in {8 * page.dtype.itemsize} bits")
    return lost


def _unreferenced_tail(file: Any) -> int:
    """How many bytes follow all that the pages point to."""
    end = 0
    for index in range(len(file.pages)):
        main = file.pages.get(index).aspage()
        for page in (main, *(below.aspage() for below in main.pages or ())):
            if any(code in page.tags for code in (*EXIF_DIRECTORIES, *POINTING_TAGS)):
                return 0  # their extent is not known, and they are accounted for by name
            ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)]
            ends += [tag.valueoffset + tag.valuebytecount for tag in page.tags]
            end = max(end, *ends)
    end = max([end, *(series.dataoffset + series.nbytes for series in file.series if series.dataoffset)])
    tail = file.filehandle.size - end
    return tail if tail > _PADDING else 0


def _picture(file: Any, levels: list[Any], stream: Any, exif: bytes | None) -> Picture:
    series = levels[0]
    page = series.keyframe
    shape = series.shape
    outer = next(axis for axis in range(len(shape) + 1) if math.prod(shape[axis:]) == page.size)
    array: Array = Paged(lambda number: series[number].asarray(), outer, shape, series.dtype)
    stored = None
    if series.dataoffset is not None:
        array = block = DiskArray(stream, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder))
        if len(file.series) == len(file.series[0].levels) == 1 and not file.is_ome:
            stored = block
    colour = {_RGB: "RGB", _YCBCR: "RGB", _CMYK: "CMYK"}.get(page.photometric, "channels")
    top = {"u": 2**page.bitspersample - 1, "i": 0}.get(series.dtype.kind, 1)
    picture = Picture(
        array,
        _axes(series),
        colour,
        metadata=_metadata(file, levels, exif),
        source=TiffSource(file, series, outer, stored, tuple(levels)),
        scale=(-1, top) if page.photometric == _MINISWHITE else (1, 0),
        no_data=_no_data(series),
        lost=() if stored else tuple(_lost_in_rewriting(file, page, exif)),
        premultiplied=_ASSOCIATED_ALPHA in page.extrasamples,
    )
    return replace(picture, alpha=_alpha(file, page, picture))


def _through_pillow(path: Path, files: ExitStack, file: Any, images: list[list[Any]]) -> list[Picture]:
    exif = _exif(path)
    metadata = _metadata(file, images[0], exif)
    lost = [name for name, value in metadata.items() if value is None and "lookup" not in name]
    if exif:
        lost.append("EXIF")
    for levels in images:
        page = levels[0].keyframe
        if page.photometric not in (0, 1, _PALETTE):
            lost.append(f"{tifffile.PHOTOMETRIC(page.photometric).name} samples, which become RGB")
    return [replace(picture, lost=(*lost, *picture.lost)) for picture in bitmaps.read(path, files)]


def read(path: Path, files: ExitStack) -> list[Picture]:
    file = _open(path, files)
    if file.is_dng:
        raise UserError(f"{path} is {UNSUPPORTED['.dng']}.")
    pyramids = _pyramids(file)
    images = [levels for levels in pyramids if not (levels[0].keyframe.is_reduced or levels[0].keyframe.is_mask)]
    images = images or pyramids
    measured = [levels for levels in images if not _needs_pillow(file, levels[0].keyframe)]
    if not measured:
        return _through_pillow(path, files, file, images)
    stream = files.enter_context(path.open("rb"))
    exif = _exif(path)
    pictures = [_picture(file, levels, stream, exif) for levels in measured]
    first = pictures[0]
    if len(pyramids) > len(images):
        first.metadata["thumbnails and masks"] = None
    if first.source.stored is None:
        first = replace(first, lost=first.lost + raw.trailing_bytes(_unreferenced_tail(file)))
    copied = [f"page {page.treeindex[0] + 1}" for levels in images if levels not in measured for page in levels[0]]
    return [replace(first, copied=tuple(copied)), *pictures[1:]]
