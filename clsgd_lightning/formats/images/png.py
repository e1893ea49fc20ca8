"""PNG's chunks. libpng codes the pixels, at any depth; Pillow cannot hold 16-bit colour."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

XMP_KEY = b"XML:com.adobe.xmp\0"
_HEADER_BYTES = 33
_CARRIED = {
    "PNG text": (b"tEXt", b"zTXt", b"iTXt", b"tIME"),
    "PNG colour space": (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"),
    "PNG calibration": (b"oFFs", b"pCAL", b"sCAL"),
}
_OTHERS = "other PNG chunks"
CARRIED = (*_CARRIED, _OTHERS)
# Those that describe the stored pixels, or that are written anew from the picture's metadata.
_REWRITTEN = b"IHDR PLTE tRNS sBIT hIST sPLT bKGD iCCP eXIf pHYs acTL fcTL iDOT".split()


def _spans(content: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's type, and the start and end of its data."""
    position = 8
    while position + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, position)
        yield kind, position + 8, position + 8 + length
        if kind == b"IEND":
            return
        position += length + 12


def end_of(content: bytes) -> int:
    return max(end for _, _, end in _spans(content)) + 4


def png_chunks(content: bytes) -> list[tuple[bytes, bytes]]:
    """A file's (type, data) chunks other than its pixels."""
    spans = _spans(content)
    return [(kind, content[start:end]) for kind, start, end in spans if kind not in (b"IDAT", b"fdAT", b"IEND")]


def _unknown(kind: bytes) -> bool:
    return kind not in _REWRITTEN and not any(kind in kinds for kinds in _CARRIED.values())


def _is_safe_to_copy(kind: bytes) -> bool:
    """PNG marks by the case of the last letter whether a chunk still holds once the pixels have changed."""
    return kind[3:].islower()


def unsafe_chunks(content: bytes) -> list[str]:
    kinds = [kind for kind, _ in png_chunks(content) if _unknown(kind) and not _is_safe_to_copy(kind)]
    return [f"{kind.decode('ascii', 'replace')} chunk" for kind in kinds]


def pack_png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def carried_chunks(content: bytes) -> dict[str, list[tuple[bytes, bytes]]]:
    chunks = [chunk for chunk in png_chunks(content) if not chunk[1].startswith(XMP_KEY)]
    groups = {name: [chunk for chunk in chunks if chunk[0] in kinds] for name, kinds in _CARRIED.items()}
    groups[_OTHERS] = [chunk for chunk in chunks if _unknown(chunk[0]) and _is_safe_to_copy(chunk[0])]
    return {name: group for name, group in groups.items() if group}


def encode(samples: np.ndarray) -> bytes:
    import imagecodecs

    # Paeth's filter saves 2% more, and takes twice as long to read back.
    return bytes(imagecodecs.png_encode(samples, level=1, filter=imagecodecs.PNG.FILTER.AVG, strategy=zlib.Z_RLE))


def with_metadata(content: bytes, metadata: dict[str, Any]) -> bytes:
    chunks = [chunk for name in CARRIED for chunk in metadata.get(name, ())]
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
