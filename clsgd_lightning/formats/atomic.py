"""Writing files without losing what was there."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from clsgd_lightning.errors import UserError


def _replace_folder(partial: Path, path: Path) -> None:
    earlier = partial.with_name(f".earlier{partial.name}")
    try:
        if path.exists():
            path.replace(earlier)
        partial.replace(path)
    finally:
        if earlier.exists() and not path.exists():  # interrupted between the two
            earlier.replace(path)
    _remove(earlier)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A temporary path to write, which replaces `path` once it is whole and on disk."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])[-20:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            if partial.is_dir():
                _replace_folder(partial, path)
            else:
                with partial.open("rb+") as written:
                    os.fsync(written.fileno())
                partial.replace(path)
        finally:
            _remove(partial)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_atomically(path: str | Path, content: bytes | str) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Compares inodes, so that links and case-insensitive disks are seen through."""

    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    sources = {identity(path): path for path in inputs if path.exists()}
    stores = {path.resolve(): path for path in sources.values() if path.is_dir()}
    for output in outputs:
        place = output.resolve()
        inside = [stores[folder] for folder in place.parents if folder in stores]
        around = [path for path in sources.values() if path.resolve().is_relative_to(place)] if place.is_dir() else []
        if inside or around:
            raise UserError(f"The output would replace the input {(inside + around)[0]}. Choose another name.")
        if output.exists() and identity(output) in sources:
            source = sources[identity(output)]
            raise UserError(f"The output would replace the input {source}. Choose another name.")
