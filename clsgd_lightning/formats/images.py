"""Image files as people save them. Pillow holds the metadata; it cannot hold 16-bit colour."""

import logging
import struct
import warnings
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageSequence

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.levels import require_pixels

ORIENTATION = 274
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "TIFF")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TIFF_COLOURS = {1: "grey", 2: "RGB", 5: "CMYK"}
_CHANNELS = {"grey": 1, "RGB": 3, "CMYK": 4}


@dataclass(frozen=True)
class Page:
    """pixels (H, W, C) and alpha (H, W) in the file's own type and orientation."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    colour: str = "grey"
    profile: bytes | None = None
    exif: bytes | None = None
    orientation: int = 1
    dpi: tuple[float, float] | None = None
    png_colour_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff_options: dict[str, Any] = field(default_factory=dict)

    def with_pixels(self, pixels: np.ndarray) -> "Page":
        return replace(self, pixels=pixels)


def read_image(path: Path) -> list[Page]:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with path.open("rb") as file:
            is_tiff = file.read(4) in _TIFF_MAGIC
        pages = _read_tiff(path) if is_tiff else _read_with_pillow(path)
    except UserError:
        raise
    except Exception as error:  # each decoder raises its own kinds
        raise UserError(f"Cannot read the image {path}: {error}. Mend or remove it.") from error
    if not pages:
        raise UserError(f"Cannot read the image {path}: it has no pages. Mend or remove it.")
    return pages


def png_chunks(content: bytes) -> list[tuple[bytes, bytes]]:
    """A PNG file's (type, data) chunks before its pixels."""
    chunks, position = [], 8
    while (kind := content[position + 4 : position + 8]) not in (b"IDAT", b""):
        (length,) = struct.unpack_from(">I", content, position)
        chunks.append((kind, content[position + 8 : position + 8 + length]))
        position += length + 12
    return chunks


def pack_png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def _page(samples: np.ndarray, colour: str, **metadata: Any) -> Page:
    samples = np.atleast_3d(samples).astype(samples.dtype.newbyteorder("="), copy=False)
    count = _CHANNELS[colour]
    alpha = samples[..., count] if samples.shape[2] > count else None
    return Page(samples[..., :count], alpha, colour, **metadata)


def _open(path: Path) -> Image.Image:
    """Opens with our limit on pixels, in place of Pillow's lower one."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(path, formats=_PILLOW_FORMATS)
    except Image.UnidentifiedImageError:
        raise ValueError("it is not a PNG, JPEG, TIFF, BMP or WebP file") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _read_with_pillow(path: Path) -> list[Page]:
    with warnings.catch_warnings(), _open(path) as image:
        warnings.simplefilter("ignore")  # cameras often write odd EXIF
        single = image.format in ("JPEG", "MPO")  # a camera's further frames are previews
        require_pixels(path, image.width * image.height * (1 if single else getattr(image, "n_frames", 1)))
        exif = image.getexif()
        metadata: dict[str, Any] = {"profile": image.info.get("icc_profile"), "dpi": image.info.get("dpi")}
        if image.format != "TIFF":  # Pillow turns a TIFF upright as it loads
            metadata |= {"exif": exif.tobytes() if exif else None, "orientation": exif.get(ORIENTATION, 1)}
        if image.format == "PNG":
            content = path.read_bytes()
            chunks = png_chunks(content)
            colour_kinds = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
            metadata["png_colour_chunks"] = tuple(chunk for chunk in chunks if chunk[0] in colour_kinds)
            if chunks[0][1][8] == 16:
                samples = np.atleast_3d(imagecodecs.png_decode(content))
                return [_page(samples, "RGB" if samples.shape[2] > 2 else "grey", **metadata)]
        return [_pillow_page(frame, metadata) for frame in ([image] if single else ImageSequence.Iterator(image))]


def _pillow_page(frame: Image.Image, metadata: dict[str, Any]) -> Page:
    if frame.mode == "CMYK":
        return _page(np.array(frame), "CMYK", **metadata)
    grey = frame.mode in ("1", "L", "LA")
    mode = ("L" if grey else "RGB") + ("A" if frame.has_transparency_data else "")
    return _page(np.array(frame.convert(mode)), "grey" if grey else "RGB", **metadata)


def _read_tiff(path: Path) -> list[Page]:
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not page.is_reduced] or pages
        require_pixels(path, sum(page.imagelength * page.imagewidth for page in pages))
        if any(_tiff_colour(page) is None for page in pages):
            return _read_with_pillow(path)
        keep_description = file.is_imagej or file.is_shaped or file.is_ome
        return [_tiff_page(page, keep_description) for page in pages]


def _tiff_colour(page: Any) -> str | None:
    """None for what Pillow converts better: palettes, bitmaps and uncommon colour spaces."""
    if page.bitspersample < 8:
        return None
    if page.photometric == tifffile.PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        return "RGB"
    return "grey" if page.photometric == 0 else _TIFF_COLOURS.get(page.photometric)


def _tiff_page(page: Any, keep_description: bool) -> Page:
    samples = page.asarray()
    if page.axes == "SYX":
        samples = np.moveaxis(samples, 0, -1)
    elif page.axes not in ("YX", "YXS") or samples.dtype.kind not in "uif":
        raise ValueError(f"its {samples.dtype} pages with axes {page.axes} are not supported")
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u":
        samples = ~samples
    colour = _tiff_colour(page) or "grey"
    options = {"resolution": page.resolution, "resolutionunit": page.resolutionunit, "extrasamples": page.extrasamples}
    if keep_description and page.description:
        options["description"] = page.description.encode()
    metadata = {
        "profile": page.iccprofile,
        "orientation": int(page.tags.valueof(ORIENTATION, 1)),
        "tiff_options": options,
    }
    extra = np.atleast_3d(samples).shape[2] - _CHANNELS[colour]
    if extra > 1 and colour == "grey":
        return Page(samples, None, "channels", **metadata)
    if extra > 1:
        raise ValueError(f"{colour} with {extra} extra channels is not supported")
    return _page(samples, colour, **metadata)
