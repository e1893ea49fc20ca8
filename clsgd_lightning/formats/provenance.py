"""Knowing an earlier result from a user's own file, so that only the first is ever replaced.

A result is stamped with hashes of its content and its path, in an extended attribute or, where the disk has none, in a
hidden folder beside it. One that is edited, copied, moved or made read-only is the user's own from then on.
"""

import hashlib
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from clsgd_lightning.errors import UserError

_ATTRIBUTE = "user.clsgd.result"
_STAMPS_FOLDER = ".clsgd-results"
_SIGNATURE_WITHIN = 1 << 16  # bytes from a file's start


def _fingerprint(path: Path) -> bytes:
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    total = hashlib.sha256()
    for file in files:
        with file.open("rb") as stream:
            total.update(os.fsencode(file.relative_to(path)) + hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest().encode()


def _place(path: Path) -> bytes:
    return hashlib.sha256(os.fsencode(path.resolve())).hexdigest().encode()


def _is_read_only(path: Path) -> bool:
    """By its mode, since a rename would replace it all the same."""
    return path.exists() and not path.stat().st_mode & stat.S_IWUSR


def _stamp_file(path: Path) -> Path:
    return path.parent / _STAMPS_FOLDER / path.name


def stamp_result(path: Path) -> None:
    """Marks a file or a Zarr store as a result, which a later run may replace."""
    with suppress(OSError):  # the result is whole, and a rerun will ask for --overwrite
        fingerprint = _fingerprint(path) + _place(path)
        try:
            os.setxattr(path, _ATTRIBUTE, fingerprint)
        except (AttributeError, OSError):
            _stamp_file(path).parent.mkdir(exist_ok=True)
            _stamp_file(path).write_bytes(fingerprint)


def is_result(path: Path, in_place: bool = False) -> bool:
    """Whether a file or a Zarr store is just as an earlier run left it, and, if `in_place`, where it did."""
    stamps = []
    with suppress(AttributeError, OSError):
        stamps.append(os.getxattr(path, _ATTRIBUTE))
    with suppress(OSError):
        stamps.append(_stamp_file(path).read_bytes())
    content = _fingerprint(path) if stamps else b""
    if in_place:  # earlier releases stamped the content alone
        return any(stamp in (content, content + _place(path)) for stamp in stamps if stamp)
    return any(stamp.startswith(content) for stamp in stamps)


def _holds_something(path: Path) -> bool:
    if path.is_dir():
        return any(path.iterdir())
    return path.exists() and path.stat().st_size > 0


def require_replaceable(outputs: Iterable[Path]) -> None:
    """Refuses outputs whose names are taken by anything but an earlier result."""
    outputs = list(outputs)
    if locked := next(filter(_is_read_only, outputs), None):
        raise UserError(f"{locked} is read-only. Choose another name, or pass --overwrite.")
    foreign = [path for path in outputs if _holds_something(path) and not is_result(path, in_place=True)]
    if foreign:
        others = f" The same goes for {len(foreign) - 1} more outputs." if len(foreign) > 1 else ""
        raise UserError(
            f"{foreign[0]} exists, and is not known to be an earlier result.{others} "
            "Choose another name, or pass --overwrite."
        )


def require_same_kind(output: Path, kind: str, signature: bytes) -> None:
    """For our own formats, which say what they are: refuses to replace a file that lacks the `signature`."""
    if not output.is_file() or not _holds_something(output):
        return
    if _is_read_only(output):
        raise UserError(f"{output} is read-only. Choose another name, or remove it.")
    with output.open("rb") as file:
        if signature not in file.read(_SIGNATURE_WITHIN):
            raise UserError(f"{output} exists, and is not {kind} of clsgd's. Choose another name, or remove it.")
