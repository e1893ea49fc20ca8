"""PNG's chunks. libpng codes the pixels, at any depth; Pillow cannot hold 16-bit colour."""

import struct
import zlib
from typing import Any

import numpy as np

XMP_KEY = b"XML:com.adobe.xmp\0"
_HEADER_BYTES = 33
_CARRIED = {
    "PNG text": (b"tEXt", b"zTXt", b"iTXt", b"tIME"),
    "PNG colour space": (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"),
    "PNG calibration": (b"oFFs", b"pCAL", b"sCAL"),
}
CARRIED = tuple(_CARRIED)


def png_chunks(content: bytes) -> list[tuple[bytes, bytes]]:
    """A file's (type, data) chunks other than its pixels."""
    chunks, position = [], 8
    while (kind := content[position + 4 : position + 8]) not in (b"IEND", b""):
        (length,) = struct.unpack_from(">I", content, position)
        if kind not in (b"IDAT", b"fdAT"):
            chunks.append((kind, content[position + 8 : position + 8 + length]))
        position += length + 12
    return chunks


def pack_png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def carried_chunks(content: bytes) -> dict[str, list[tuple[bytes, bytes]]]:
    chunks = [chunk for chunk in png_chunks(content) if not chunk[1].startswith(XMP_KEY)]
    return {name: found for name, kinds in _CARRIED.items() if (found := [c for c in chunks if c[0] in kinds])}


def encode(samples: np.ndarray) -> bytes:
    import imagecodecs

    return bytes(imagecodecs.png_encode(samples, level=1, filter=imagecodecs.PNG.FILTER.PAETH, strategy=zlib.Z_RLE))


def with_metadata(content: bytes, metadata: dict[str, Any]) -> bytes:
    chunks = [chunk for name in _CARRIED for chunk in metadata.get(name, ())]
    if profile := metadata.get("colour profile"):
        chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(profile)))
    if exif := metadata.get("EXIF"):
        chunks.append((b"eXIf", exif.removeprefix(b"Exif\0\0")))
    if xmp := metadata.get("XMP"):
        chunks.append((b"iTXt", XMP_KEY + b"\0\0\0\0" + xmp))
    if comment := metadata.get("comment"):
        chunks.append((b"iTXt", b"Comment\0\0\0\0\0" + comment.decode(errors="replace").encode()))
    if (dpi := metadata.get("resolution")) and all(0 < dots < 1e8 for dots in dpi):
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(dots / 0.0254) for dots in dpi), 1)))
    return content[:_HEADER_BYTES] + b"".join(pack_png_chunk(*chunk) for chunk in chunks) + content[_HEADER_BYTES:]
