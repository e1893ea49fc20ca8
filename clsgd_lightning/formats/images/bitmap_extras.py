"""What a bitmap file holds that Pillow passes over in silence: deeper samples, further blocks and trailing bytes."""

import re
import struct
from collections.abc import Iterator
from typing import Any

from clsgd_lightning.formats.images import png
from clsgd_lightning.formats.images.raw import trailing_bytes

_JPEG_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_KNOWN_BOXES = (b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq", b"meta", b"mdat", b"moov", b"free", b"skip")
_KNOWN_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
_HEIF_ITEMS = {b"tmap": "HDR gain map", b"hdrgainmap": "HDR gain map", b"depth": "depth map", b"thmb": "thumbnails"}
# Code points of ITU-T H.273 that mean sRGB, or nothing in particular.
_PLAIN_PRIMARIES = (1, 2)
_PLAIN_TRANSFERS = (1, 2, 6, 13)
_FOOTERS = {"TGA": 26, "PCX": 769, "QOI": 8}  # bytes that belong to the format, after the pixels
SMALL_READS = 64  # bytes at a time, for a decoder whose last read must show where the pixels end


def _boxes(content: bytes) -> Iterator[tuple[bytes, int, int]]:
    """The type, start and end of each top-level box of JPEG 2000, AVIF or HEIF."""
    start = 0
    while start + 8 <= len(content):
        size, kind = struct.unpack_from(">I4s", content, start)
        if size == 1:
            size = int.from_bytes(content[start + 8 : start + 16])
        end = start + size if size else len(content)
        if not start + 8 <= end <= len(content):
            return
        yield kind, start, end
        start = end


def _box(content: bytes, wanted: bytes) -> bytes:
    return next((content[start:end] for kind, start, end in _boxes(content) if kind == wanted), b"")


def declared_bits(image: Any, content: bytes) -> int:
    """The depth of the deepest sample, by the file's header."""
    if image.format == "PNG":
        return content[24]
    if image.format == "SGI":
        return 8 * content[3]
    if image.format == "JPEG2000":
        size = re.search(rb"\xff\x4f\xff\x51.{38}(.)", _box(content, b"jp2c") or content, re.DOTALL)
        return (size[1][0] & 0x7F) + 1 if size else 8
    if image.format == "AVIF":
        configurations = re.findall(rb"av1C..(.)", _box(content, b"meta") + _box(content, b"moov"), re.DOTALL)
        return max([8, *(12 if flags[0] & 0x20 else 10 for flags in configurations if flags[0] & 0x40)])
    if image.format == "DDS" and "BC6" in getattr(image, "pixel_format", ""):
        return 16
    return image.info.get("bit_depth", 8)


def _jpeg_end(content: bytes) -> int:
    position = 2
    while marker := _JPEG_MARKER.search(content, position):
        if marker[0] == b"\xff\xd9":
            return marker.end()
        position = marker.end() + int.from_bytes(content[marker.end() : marker.end() + 2])
    return len(content)


def _in_jpeg(content: bytes) -> list[str]:
    tail = content[_jpeg_end(content) :].strip(b"\0\xff")
    if tail.startswith(b"\xd8\xff"):
        return ["HDR gain map" if b"hdrgm:" in content else "further images"]
    return ["video" if b"ftyp" in tail[:256] else name for name in trailing_bytes(len(tail))]


def _in_boxes(content: bytes) -> list[str]:
    boxes = list(_boxes(content))
    names = [f"{kind.decode('ascii', 'replace').strip()} box" for kind, _, _ in boxes if kind not in _KNOWN_BOXES]
    description = _box(content, b"meta")
    names += [name for mark, name in _HEIF_ITEMS.items() if mark in description]
    for code_points in re.findall(rb"colrnclx(.{4})", description, re.DOTALL):
        primaries, transfer = struct.unpack(">HH", code_points)
        if primaries not in _PLAIN_PRIMARIES or transfer not in _PLAIN_TRANSFERS:
            names.append(f"nclx colour description (primaries {primaries}, transfer {transfer})")
    return [*names, *trailing_bytes(len(content) - boxes[-1][2] if boxes else 0)]


def _in_webp(content: bytes) -> list[str]:
    end = 8 + int.from_bytes(content[4:8], "little")
    names = []
    position = 12
    while position + 8 <= min(end, len(content)):
        kind, size = struct.unpack_from("<4sI", content, position)
        if kind not in _KNOWN_WEBP_CHUNKS:
            names.append(f"{kind.decode('ascii', 'replace').strip()} chunk")
        position += 8 + size + size % 2
    return [*names, *trailing_bytes(len(content) - end)]


def unread_parts(image: Any, content: bytes, read_up_to: int) -> list[str]:
    """Names for what no output will keep. The decoder stopped at `read_up_to`, which serves the simpler formats."""
    if image.format == "PNG":
        return [*png.unsafe_chunks(content), *trailing_bytes(len(content) - png.end_of(content))]
    if image.format in ("JPEG", "MPO"):
        return _in_jpeg(content)
    if image.format in ("AVIF", "HEIF", "JPEG2000"):
        return [] if content.startswith(b"\xff\x4f") else _in_boxes(content)
    if image.format == "WEBP":
        return _in_webp(content)
    if image.format == "BMP":
        return list(trailing_bytes(len(content) - (int.from_bytes(content[2:6], "little") or len(content))))
    if image.format == "TIFF":
        return []
    if image.format == "GIF":
        trailer = content.find(b"\0;", max(0, read_up_to - SMALL_READS - 2))
        return [] if content.endswith(b"\0;") else list(trailing_bytes(len(content) - trailer - 2))
    return list(trailing_bytes(len(content) - read_up_to - _FOOTERS.get(image.format, 0)))
