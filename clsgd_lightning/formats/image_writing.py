"""Writing pages back, and saying what a format cannot hold."""

import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import atomic_path
from clsgd_lightning.formats.images import ORIENTATION, Page, pack_png_chunk
from clsgd_lightning.formats.levels import from_unit, to_unit

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".webp": "WEBP"}
_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
_PNG_HEADER_BYTES = 33
# EXIF orientation → (transpose, flip rows, flip columns), applied in that order.
_UPRIGHT = {2: (0, 0, 1), 3: (0, 1, 1), 4: (0, 1, 0), 5: (1, 0, 0), 6: (1, 0, 1), 7: (1, 1, 1), 8: (1, 1, 0)}


def check_format(path: Path, pages: list[Page]) -> list[str]:
    """What writing `pages` to `path` would lose. Refuses what cannot be converted sensibly."""
    if path.suffix.lower() in (".tif", ".tiff"):
        return []
    if (name := _FORMATS.get(path.suffix.lower())) is None:
        raise UserError(f"Cannot write an image to {path}. Use .png, .tif, .jpg, .bmp or .webp.")
    page = pages[0]
    obstacles = {
        f"{len(pages)} pages": len(pages) > 1,
        f"{page.pixels.dtype} pixels": page.pixels.dtype not in (np.uint8, np.uint16),
        "CMYK": page.colour == "CMYK" and name != "JPEG",
        f"{page.pixels.shape[2]} channels": page.colour == "channels",
        "an image of this size": max(page.pixels.shape) > _LONGEST_SIDE.get(name, np.inf),
    }
    for what, present in obstacles.items():
        if present:
            raise UserError(f"{name} cannot hold {what}, so {path} was not written. Use .tif.")
    losses = {
        "16 bits, so it is rounded to 8": page.pixels.dtype == np.uint16 and name != "PNG",
        "the alpha channel, which is dropped": page.alpha is not None and name in ("JPEG", "BMP"),
        "the colour profile, which is dropped": page.profile is not None and name == "BMP",
    }
    return [f"{path}: {name} cannot hold {what}. Use .png or .tif to keep it." for what, lost in losses.items() if lost]


def write_image(path: Path, pages: list[Page]) -> None:
    check_format(path, pages)
    name = _FORMATS.get(path.suffix.lower())
    with atomic_path(path) as partial:
        if name is None:
            _write_tiff(partial, pages)
        elif name == "PNG":
            partial.write_bytes(_encode_png(pages[0]))
        else:
            _write_with_pillow(partial, name, pages[0])


def upright(array: np.ndarray, orientation: int) -> np.ndarray:
    """(H, W, …) as a viewer shows it."""
    transpose, rows, columns = _UPRIGHT.get(orientation, (0, 0, 0))
    array = array.swapaxes(0, 1) if transpose else array
    return array[:: -1 if rows else 1, :: -1 if columns else 1]


def _samples(page: Page) -> np.ndarray:
    samples = page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])
    return np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)


def _exif(page: Page) -> bytes | None:
    if page.exif or page.orientation == 1:
        return page.exif
    exif = Image.Exif()
    exif[ORIENTATION] = page.orientation
    return exif.tobytes()


def _encode_png(page: Page) -> bytes:
    """libpng writes the pixels, at any depth; the metadata is spliced in behind its header."""
    content = bytes(imagecodecs.png_encode(_samples(page), level=3))
    chunks = list(page.png_colour_chunks)
    if page.profile:
        chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(page.profile)))
    if exif := _exif(page):
        chunks.append((b"eXIf", exif.removeprefix(b"Exif\0\0")))
    if page.dpi and all(0 < dots < 1e6 for dots in page.dpi):
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(dots / 0.0254) for dots in page.dpi), 1)))
    metadata = b"".join(pack_png_chunk(*chunk) for chunk in chunks)
    return content[:_PNG_HEADER_BYTES] + metadata + content[_PNG_HEADER_BYTES:]


def _write_tiff(path: Path, pages: list[Page]) -> None:
    photometric = {"RGB": "rgb", "CMYK": "separated"}
    with tifffile.TiffWriter(path, bigtiff=sum(page.pixels.nbytes for page in pages) > 3 << 30) as writer:
        for page in pages:
            options: dict[str, Any] = {"extrasamples": ["unassalpha"] if page.alpha is not None else None}
            if page.dpi:
                options |= {"resolution": tuple(map(float, page.dpi)), "resolutionunit": "inch"}
            writer.write(
                _samples(page),
                photometric=photometric.get(page.colour, "minisblack"),
                planarconfig="contig" if _samples(page).ndim == 3 else None,
                compression="zlib",
                iccprofile=page.profile,
                extratags=[(ORIENTATION, "H", 1, page.orientation, False)],
                metadata=None,
                **(options | page.tiff_options),
            )


def _write_with_pillow(path: Path, name: str, page: Page) -> None:
    samples = _samples(page if name == "WEBP" else replace(page, alpha=None))
    if samples.dtype != np.uint8:
        samples = from_unit(to_unit(samples), np.dtype(np.uint8))
    if name == "BMP":
        samples = upright(samples, page.orientation)
    if page.colour == "CMYK":
        image = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    else:
        image = Image.fromarray(samples)
    options: dict[str, Any] = {"icc_profile": page.profile, "exif": _exif(page), "dpi": page.dpi}
    options = {key: value for key, value in options.items() if value}
    quality: dict[str, dict[str, Any]] = {
        "JPEG": {"quality": 95, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True},
    }
    image.save(path, name, **options, **quality.get(name, {}))
