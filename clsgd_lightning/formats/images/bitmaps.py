"""Reading what Pillow reads."""

import io
import struct
import threading
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageSequence

from clsgd_lightning.formats.images import bitmap_extras, png
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.levels import require_pixels

ORIENTATION = 274
_COMMON = ("PNG", "JPEG", "BMP")
# Not EPS, which Pillow would hand to Ghostscript.
_OTHERS = ("WEBP", "TIFF", "AVIF", "GIF", "PPM", "JPEG2000", "DIB", "PCX", "SGI", "QOI", "DDS", "PSD", "SUN", "TGA")
_STILL = ("JPEG", "MPO", "HEIF", "PSD")  # their further frames are previews, gain maps or layers
_REWRITTEN_SEGMENTS = (b"JFIF", b"JFXX", b"Exif", b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"MPF", b"Adobe\0")
# EXIF orientation → (transpose, flip rows, flip columns), applied in that order.
_UPRIGHT = {2: (0, 0, 1), 3: (0, 1, 1), 4: (0, 1, 0), 5: (1, 0, 0), 6: (1, 0, 1), 7: (1, 1, 1), 8: (1, 1, 0)}
_LIMIT_LOCK = threading.Lock()  # one file is read while another is read back


def load_plugins(path: Path) -> list[str]:
    """The formats to try. Pillow takes a while to import them all."""
    Image.preinit()
    if path.suffix.lower() in (".heic", ".heif"):
        import_module("pillow_heif").register_heif_opener()
    return [*_COMMON, *_OTHERS, "HEIF"]


def _open(path: Path, content: IO[bytes]) -> Any:
    """Opens with our limit on pixels, in place of Pillow's lower one."""
    names = load_plugins(path)
    with _LIMIT_LOCK:
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            with suppress(Image.UnidentifiedImageError):
                return Image.open(content, formats=_COMMON)
            Image.init()
            return Image.open(content, formats=[name for name in names if name in Image.OPEN])
        except Image.UnidentifiedImageError:
            raise ValueError("its content is of no known format") from None
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def upright(array: np.ndarray, orientation: int) -> np.ndarray:
    """(H, W, …) as a viewer shows it."""
    transpose, rows, columns = _UPRIGHT.get(orientation, (0, 0, 0))
    array = array.swapaxes(0, 1) if transpose else array
    return array[:: -1 if rows else 1, :: -1 if columns else 1]


def _metadata(image: Any) -> dict[str, Any]:
    info = image.info
    found = {"colour profile": info.get("icc_profile"), "resolution": info.get("dpi"), "XMP": info.get("xmp")}
    comment = info.get("comment")
    found["comment"] = comment.encode() if isinstance(comment, str) else comment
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


def _deep_samples(image: Any, content: bytes, bits: int) -> np.ndarray | None:
    """Samples of 9 to 16 bits, which Pillow would round, scaled to 16."""
    if not 8 < bits <= 16:
        return None
    if image.format == "HEIF":
        return np.asarray(import_module("pillow_heif").open_heif(io.BytesIO(content), convert_hdr_to_8bit=False))
    codec = {"PNG": "png", "JPEG2000": "jpeg2k", "AVIF": "avif"}.get(image.format)
    if codec is None:
        return None
    import imagecodecs

    return getattr(imagecodecs, f"{codec}_decode")(content) << (16 - bits)


def _samples(frame: Image.Image, transparent: bool) -> np.ndarray:
    if frame.mode in ("CMYK", "F") or frame.mode.startswith("I"):
        return np.asarray(frame)
    mode = "L" if frame.mode in ("1", "L", "LA") else "RGB"
    if transparent:
        mode += "A"
    return np.asarray(frame if frame.mode == mode else frame.convert(mode))


def _frames(image: Any) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Every frame as it is shown, and the arguments that write such an animation."""
    animation = {"duration": [], "loop": image.info.get("loop"), "default_image": image.info.get("default_image")}
    transparent = image.has_transparency_data
    frames = []
    for frame in ImageSequence.Iterator(image):
        frames.append(_samples(frame, frame.has_transparency_data if image.format == "TIFF" else transparent))
        animation["duration"].append(frame.info.get("duration", 0))
    return frames, animation


def _picture(array: np.ndarray, is_cmyk: bool, metadata: dict[str, Any], lost: list[str]) -> Picture:
    """From samples (H, W, C) or (T, H, W, C)."""
    channels = array.shape[-1]
    colour = "CMYK" if is_cmyk else "RGB" if channels > 2 else "grey"
    alpha = channels - 1 if channels in (2, 4) and not is_cmyk else None
    array, axes = (array[..., 0], "TYX") if channels == 1 else (array, "TYXC")
    return Picture(array, axes[-array.ndim :], colour, alpha, metadata, lost=tuple(lost))


def read(path: Path, files: ExitStack) -> list[Picture]:
    content = path.read_bytes()
    stream = io.BytesIO(content)
    with _open(path, stream) as image:
        if image.format not in _COMMON:
            image.decodermaxblock = bitmap_extras.SMALL_READS
        count = getattr(image, "n_frames", 1)
        moving = count > 1 and image.format not in _STILL
        require_pixels(path, image.width * image.height * (count if moving else 1))
        metadata = _metadata(image)
        if image.format == "PNG":
            metadata |= png.carried_chunks(content)
        bits = bitmap_extras.declared_bits(image, content)
        if moving:
            frames, animation = _frames(image)
            if image.format != "TIFF":
                metadata["animation"] = animation
        else:
            deep = _deep_samples(image, content, bits)
            frames = [_samples(image, image.has_transparency_data) if deep is None else deep]
        lost = bitmap_extras.unread_parts(image, content, stream.tell())
        is_cmyk = image.mode == "CMYK"
    if count > len(frames) and image.format not in ("JPEG", "MPO"):
        lost.append("further images or layers")
    stored_bits = 8 * frames[0].dtype.itemsize
    if bits > stored_bits:
        lost.append(f"{bits}-bit depth: it is read as {stored_bits} bits")
    elif 8 < bits < stored_bits:
        lost.append(f"{bits}-bit numbers, which are scaled to {stored_bits} bits")
    frames = [np.atleast_3d(frame) for frame in frames]
    stacks = [np.stack(frames)] if moving and len({frame.shape for frame in frames}) == 1 else frames
    return [_picture(array, is_cmyk, metadata, lost) for array in stacks]
