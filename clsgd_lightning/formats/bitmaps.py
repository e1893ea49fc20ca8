"""Reading what Pillow reads."""

import re
import struct
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from clsgd_lightning.formats import png
from clsgd_lightning.formats.levels import require_pixels
from clsgd_lightning.formats.picture import Picture

ORIENTATION = 274
_COMMON = ("PNG", "JPEG", "BMP")
# Not EPS, which Pillow would hand to Ghostscript.
_OTHERS = ("WEBP", "TIFF", "AVIF", "GIF", "PPM", "JPEG2000", "DIB", "PCX", "SGI", "QOI", "DDS", "PSD", "SUN", "TGA")
_STILL = ("JPEG", "MPO", "HEIF", "PSD")  # their further frames are previews, gain maps or layers
_REWRITTEN_SEGMENTS = (b"JFIF", b"JFXX", b"Exif", b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"MPF", b"Adobe\0")


def load_plugins(path: Path) -> list[str]:
    """The formats to try. Pillow takes a while to import them all."""
    Image.preinit()
    if path.suffix.lower() in (".heic", ".heif"):
        import_module("pillow_heif").register_heif_opener()
    return [*_COMMON, *_OTHERS, "HEIF"]


def _open(path: Path) -> Image.Image:
    """Opens with our limit on pixels, in place of Pillow's lower one."""
    names, limit = load_plugins(path), Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        with suppress(Image.UnidentifiedImageError):
            return Image.open(path, formats=_COMMON)
        Image.init()
        return Image.open(path, formats=[name for name in names if name in Image.OPEN])
    except Image.UnidentifiedImageError:
        raise ValueError("its content is of no known format") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _metadata(image: Any) -> dict[str, Any]:
    info = image.info
    found = {"colour profile": info.get("icc_profile"), "resolution": info.get("dpi"), "XMP": info.get("xmp")}
    found["comment"] = comment.encode() if isinstance(comment := info.get("comment"), str) else comment
    if image.format == "PNG":
        found["comment"] = None  # it is one of the text chunks
    if image.format != "TIFF" and (exif := image.getexif()):  # Pillow turns a TIFF upright as it loads
        found |= {"EXIF": info.get("exif") or exif.tobytes(), "orientation": exif.get(ORIENTATION, 1)}
    found["IPTC and other JPEG segments"] = b"".join(
        struct.pack(">BBH", 0xFF, 0xE0 + int(name[3:]), len(data) + 2) + data
        for name, data in getattr(image, "applist", ())
        if name.startswith("APP") and not data.startswith(_REWRITTEN_SEGMENTS)
    )
    return {name: value for name, value in found.items() if value}


def _deep_samples(image: Image.Image, path: Path) -> np.ndarray | None:
    """Colour of more than 8 bits, which Pillow would round."""
    if image.format not in ("PNG", "JPEG2000", "AVIF", "PPM", "HEIF") or image.mode in ("F", "1", "P"):
        return None
    with path.open("rb") as file:
        start = file.read(4096)
    if image.format == "HEIF":
        deep = image.info.get("bit_depth", 8) > 8
        return np.asarray(import_module("pillow_heif").open_heif(path, convert_hdr_to_8bit=False)) if deep else None
    if image.format == "PPM":
        header = re.match(rb"P6(?:(?:\s|#.*\n)+(\d+)){3}\s", start)
        if not header or (top := int(header[1])) < 256:
            return None
        values = np.fromfile(path, ">u2", 3 * image.width * image.height, offset=header.end())
        return np.rint(values * (65535 / top)).astype(np.uint16).reshape(image.height, image.width, 3)
    marks = {"PNG": rb"IHDR.{8}(.)", "JPEG2000": rb"\xff\x4f\xff\x51.{38}(.)", "AVIF": rb"pixi.{5}(.)"}
    mark = re.search(marks[image.format], start, re.DOTALL)
    if not mark or (bits := mark[1][0] + (image.format == "JPEG2000")) <= 8 or bits > 16:
        return None
    import imagecodecs

    decode = getattr(imagecodecs, {"PNG": "png", "JPEG2000": "jpeg2k", "AVIF": "avif"}[image.format] + "_decode")
    return decode(path.read_bytes()) << (16 - bits)


def _samples(frame: Image.Image, transparent: bool) -> np.ndarray:
    if frame.mode in ("CMYK", "F") or frame.mode.startswith("I"):
        values = np.asarray(frame)
        return values.astype(np.uint16) if frame.mode == "I" and frame.format == "PPM" else values
    mode = ("L" if frame.mode in ("1", "L", "LA") else "RGB") + "A" * transparent
    return np.asarray(frame if frame.mode == mode else frame.convert(mode))


def read(path: Path, files: ExitStack) -> list[Picture]:
    with _open(path) as image:
        count = getattr(image, "n_frames", 1)
        moving = count > 1 and image.format not in _STILL
        require_pixels(path, image.width * image.height * (count if moving else 1))
        metadata, transparent = _metadata(image), image.has_transparency_data
        if image.format == "PNG":
            metadata |= png.carried_chunks(path.read_bytes())
        frames, durations = [], []
        if not moving and (deep := _deep_samples(image, path)) is not None:
            frames.append(deep)
        for frame in () if frames else ImageSequence.Iterator(image) if moving else [image]:
            frames.append(_samples(frame, transparent))
            durations.append(frame.info.get("duration", 0))
        if moving and image.format != "TIFF":
            metadata["animation"] = {"duration": durations} | {k: v for k, v in image.info.items() if k == "loop"}
        lost = ("further images or layers",) * (count > len(frames))
        is_cmyk = image.mode == "CMYK"
    frames = [np.atleast_3d(frame) for frame in frames]
    stacks = [np.stack(frames)] if moving and len({frame.shape for frame in frames}) == 1 else frames
    pictures = []
    for array in stacks:
        channels = array.shape[-1]
        colour = "CMYK" if is_cmyk else "RGB" if channels > 2 else "grey"
        alpha = channels - 1 if channels in (2, 4) and not is_cmyk else None
        array, axes = (array[..., 0], "TYX") if channels == 1 else (array, "TYXC")
        pictures.append(Picture(array, axes[-array.ndim :], colour, alpha, metadata, lost=lost))
    return pictures
