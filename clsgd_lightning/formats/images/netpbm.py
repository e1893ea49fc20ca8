"""PGM, PPM, PAM and PFM, with netpbmfile reading the headers. Counts stay counts, whatever `maxval` is."""

import io
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import netpbmfile
import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import bitmaps, raw
from clsgd_lightning.formats.images.lazy import Array, DiskArray
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import Page, planes_in
from clsgd_lightning.formats.levels import full_scale, require_pixels

_BINARY = ("P5", "P6", "P7", "Pf", "PF", "PF4")
_AS_TEXT = ("P2", "P3")
_HEADER_BYTES = 4096


def _header_at(stream: IO[bytes], position: int) -> Any:
    stream.seek(position)
    return netpbmfile.NetpbmFile(io.BytesIO(stream.read(_HEADER_BYTES)))


def _picture(header: Any, array: Array) -> Picture:
    metadata: dict[str, Any] = {"header comments": None} if "#" in header.header else {}
    if header.maxval not in (0, full_scale(header.dtype)):
        metadata["maxval"] = header.maxval
    kind = header.tupltype.upper() or header.MAGIC_NUMBER[header.magicnumber]
    has_alpha = kind.startswith(("RGB_ALPHA", "GRAYSCALE_ALPHA"))
    colour = "RGB" if kind.startswith("RGB") else "grey" if header.depth == 1 + has_alpha else "channels"
    return Picture(array, "YXC"[: len(array.shape)], colour, header.depth - 1 if has_alpha else None, metadata)


def _binary_picture(stream: IO[bytes], position: int, header: Any) -> Picture:
    shape = (header.height, header.width, header.depth)[: 2 if header.depth == 1 else 3]
    stored = DiskArray(stream, position + header.dataoffset, shape, header.dtype)
    if header.dtype.kind == "f":  # from the bottom row up
        return replace(_picture(header, stored[::-1]), source=raw.RawSource("netpbm", stored, np.flipud))
    source = raw.RawSource("netpbm", stored, lambda page: page.clip(0, header.maxval))
    return replace(_picture(header, stored), source=source)


def read(path: Path, files: ExitStack) -> list[Picture]:
    stream = files.enter_context(path.open("rb"))
    header = _header_at(stream, 0)
    require_pixels(path, header.width * header.height)
    if header.magicnumber in _AS_TEXT:
        values = netpbmfile.imread(path)
        if values.size != header.width * header.height * header.depth:
            raise ValueError("it holds more numbers than its header says")
        return [_picture(header, values)]
    if header.magicnumber not in _BINARY:
        return bitmaps.read(path, files)
    pictures = []
    position = 0
    while header is not None and header.magicnumber in _BINARY:  # images may follow each other
        pictures.append(_binary_picture(stream, position, header))
        position = pictures[-1].source.stored.end
        try:
            header = _header_at(stream, position)
        except ValueError:
            header = None
    stream.seek(position)
    pictures[-1].metadata.update(dict.fromkeys(raw.trailing_bytes(len(stream.read().strip()))))
    return pictures


def check(path: Path, pictures: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
    """Warnings, and the names of the metadata that is kept."""
    picture = pictures[0]
    count = len(planes_in(pictures))
    is_float = path.suffix.lower() == ".pfm"
    obstacles = {
        f"{count} pages": count > 1,
        f"{picture.dtype} pixels": picture.dtype not in ((np.float32,) if is_float else (np.uint8, np.uint16)),
        f"{len(picture.data_channels)} channels": len(picture.data_channels) != (3 if picture.may_be_colour else 1),
    }
    for what, present in obstacles.items():
        if present:
            raise UserError(f"{path.suffix[1:].upper()} cannot hold {what}, so {path} was not written. Use .tif.")
    if picture.alpha is None:
        return [], ("maxval",)
    return [f"{path} cannot hold the alpha channel, which is dropped. Use .png or .tif to keep it."], ("maxval",)


def as_stored(path: Path, pictures: list[Picture]) -> list[Picture]:
    """What a reader will find in the file."""
    if pictures[0].source is not None:
        return pictures
    page = Page.of(*planes_in(pictures)[0])
    pixels = bitmaps.upright(page.pixels, page.orientation)
    return [Picture(pixels, "YXC", metadata=pictures[0].metadata)]


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    if pictures[0].source is not None:
        raw.write_copy(partial, pictures, 0)
        return
    pixels = np.asarray(pictures[0].array)
    height, width, depth = pixels.shape
    if pixels.dtype.kind == "f":
        header = f"{'PF' if depth == 3 else 'Pf'}\n{width} {height}\n-1.0\n"
        partial.write_bytes(header.encode() + pixels[::-1].astype("<f4").tobytes())
        return
    maxval = pictures[0].metadata.get("maxval", int(full_scale(pixels.dtype)))
    values = (pixels if depth == 3 else pixels[..., 0]).clip(0, maxval)
    netpbmfile.imwrite(partial, values, magicnumber="P6" if depth == 3 else "P5", maxval=maxval)
