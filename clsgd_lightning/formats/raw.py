"""Files whose pixels lie uncompressed among their headers. A copy with only those replaced keeps all the rest."""

import gzip
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from clsgd_lightning.formats.lazy import DiskArray, pages_of
from clsgd_lightning.formats.picture import Picture


@dataclass(frozen=True)
class RawSource:
    family: str
    stored: DiskArray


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


def picture_in(stored: DiskArray, axes: str, family: str, header_name: str, **details: Any) -> Picture:
    return Picture(stored, axes, metadata={header_name: None}, source=RawSource(family, stored), **details)


def write_copy(partial: Path, pictures: list[Picture], outer: int | None = None) -> None:
    """`outer` axes count the pages; by default all but the last two."""
    original, position = pictures[0].source.stored.file, 0
    with partial.open("wb") as out:
        for picture in pictures:
            stored = picture.source.stored
            original.seek(position)
            out.write(original.read(stored.offset - position))
            for page in pages_of(picture.array, len(stored.shape) - 2 if outer is None else outer):
                out.write(page.astype(stored.dtype).tobytes())
            position = stored.end
        original.seek(position)
        shutil.copyfileobj(original, out)


def zip_if_asked(partial: Path, path: Path) -> None:
    if _is_zipped(path):
        with tempfile.TemporaryFile(dir=partial.parent) as plain:
            with partial.open("rb") as written:
                shutil.copyfileobj(written, plain)
            plain.seek(0)
            with partial.open("wb") as out, gzip.GzipFile(path.stem, "wb", 3, out) as zipped:
                shutil.copyfileobj(plain, zipped)
