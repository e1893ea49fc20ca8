"""Files whose pixels lie uncompressed among their headers. A copy with only those replaced keeps all the rest."""

import gzip
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from clsgd_lightning.formats.images.axes import in_widest_plane
from clsgd_lightning.formats.images.lazy import DiskArray, pages_of
from clsgd_lightning.formats.images.picture import Picture

_COPIED_AT_ONCE = 1 << 24


@dataclass(frozen=True)
class RawSource:
    """`encode` turns a page of the picture into what is stored, where the two differ."""

    family: str
    stored: DiskArray
    encode: Callable[[np.ndarray], np.ndarray] = np.asarray
    byte_order: Any = "="  # of the header, since single bytes have none


def _is_zipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def opened(path: Path, files: ExitStack) -> IO[bytes]:
    """The file, or its unzipped copy."""
    if not _is_zipped(path):
        return files.enter_context(path.open("rb"))
    copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with gzip.open(path) as zipped:
        shutil.copyfileobj(zipped, copy)
    copy.seek(0)
    return copy


def trailing_bytes(count: int) -> tuple[str, ...]:
    """What a warning calls the bytes after the last image, if there are any."""
    return (f"{count:,} bytes after the image",) if count > 0 else ()


def picture_in(stored: DiskArray, axes: str, family: str, header_name: str, byte_order: str, **details: Any) -> Picture:
    """Returns the picture of a file that holds one array after its header."""
    names = [header_name, *trailing_bytes(os.fstat(stored.file.fileno()).st_size - stored.end)]
    axes = in_widest_plane(axes, stored.shape)
    source = RawSource(family, stored, byte_order=byte_order)
    return Picture(stored, axes, metadata=dict.fromkeys(names), source=source, **details)


def copy_span(original: IO[bytes], out: IO[bytes], start: int, stop: int | None = None) -> None:
    """The bytes from `start` to `stop`, or to the end."""
    if stop is None:
        stop = original.seek(0, os.SEEK_END)
    original.seek(start)
    for position in range(start, stop, _COPIED_AT_ONCE):
        out.write(original.read(min(_COPIED_AT_ONCE, stop - position)))


def is_retyped(picture: Picture) -> bool:
    return picture.dtype.kind == "f" and picture.dtype.name != picture.source.stored.dtype.name


def write_copy(partial: Path, pictures: list[Picture], outer: int | None = None) -> None:
    """`outer` axes count the pages; by default all but the last two. A new type is the caller's to declare."""
    original = pictures[0].source.stored.file
    position = 0
    with partial.open("wb") as out:
        for picture in pictures:
            stored = picture.source.stored
            dtype = picture.dtype.newbyteorder(picture.source.byte_order) if is_retyped(picture) else stored.dtype
            copy_span(original, out, position, stored.offset)
            for page in pages_of(picture.array, len(stored.shape) - 2 if outer is None else outer):
                out.write(picture.source.encode(page).astype(dtype).tobytes())
            position = stored.end
        copy_span(original, out, position)


def zip_if_asked(partial: Path, path: Path) -> None:
    if _is_zipped(path):
        with tempfile.TemporaryFile(dir=partial.parent) as plain:
            with partial.open("rb") as written:
                shutil.copyfileobj(written, plain)
            plain.seek(0)
            with partial.open("wb") as out, gzip.GzipFile(path.stem, "wb", 3, out) as zipped:
                shutil.copyfileobj(plain, zipped)
