"""Knowing an earlier result from a user's own file, so that only the first is ever replaced.

A result is stamped with the hash of its content, in an extended attribute or, where the disk has none, in a hidden
folder beside it. An edited result no longer matches its stamp, and is the user's own from then on.
"""

import hashlib
import os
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


def _stamp_file(path: Path) -> Path:
    return path.parent / _STAMPS_FOLDER / path.name


def stamp_result(path: Path) -> None:
    """Marks a file or a Zarr store as a result, which a later run may replace."""
    with suppress(OSError):  # the result is whole, and a rerun will ask for --overwrite
        fingerprint = _fingerprint(path)
        try:
            os.setxattr(path, _ATTRIBUTE, fingerprint)
        except (AttributeError, OSError):
            _stamp_file(path).parent.mkdir(exist_ok=True)
            _stamp_file(path).write_bytes(fingerprint)


def is_result(path: Path) -> bool:
    """Whether a file or a Zarr store is just as an earlier run left it."""
    stamps = []
    with suppress(AttributeError, OSError):
        stamps.append(os.getxattr(path, _ATTRIBUTE))
    with suppress(OSError):
        stamps.append(_stamp_file(path).read_bytes())
    return bool(stamps) and _fingerprint(path) in stamps


def _holds_something(path: Path) -> bool:
    if path.is_dir():
        return any(path.iterdir())
    return path.exists() and path.stat().st_size > 0


def require_replaceable(outputs: Iterable[Path]) -> None:
    """Refuses outputs whose names are taken by anything but an earlier result."""
    foreign = [path for path in outputs if _holds_something(path) and not is_result(path)]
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
    with output.open("rb") as file:
        if signature not in file.read(_SIGNATURE_WITHIN):
            raise UserError(f"{output} exists, and is not {kind} of clsgd's. Choose another name, or remove it.")
