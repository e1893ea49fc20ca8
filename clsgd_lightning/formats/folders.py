"""Finding a user's files."""

import os
from collections.abc import Collection
from pathlib import Path

from clsgd_lightning.errors import UserError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")
SOUND_SUFFIXES = (".wav", ".flac", ".ogg")
TABLE_SUFFIXES = (".npy", ".csv", ".tsv")
SUFFIXES = {"images": IMAGE_SUFFIXES, "audio": SOUND_SUFFIXES, "points": TABLE_SUFFIXES}


def signal_of(path: Path) -> str:
    for signal, suffixes in SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return signal
    known = " ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
    raise UserError(f"{path} has no known extension. Use one of: {known}.")


def find_files(path: str | Path, suffixes: Collection[str]) -> list[Path]:
    """A file itself, or the files below a folder in name order, without hidden and stray ones."""
    root = Path(str(path)).expanduser()
    if root.is_file():
        return [root]
    if not root.is_dir():
        raise UserError(f"{root} does not exist. Check the path.")

    def refuse(error: OSError) -> None:
        raise UserError(f"Cannot list {error.filename}: {error.strerror}.")

    found, visited = [], set()
    for folder, children, names in os.walk(root, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:  # a link back into the tree
            children.clear()
            continue
        visited.add(real)
        children[:] = sorted(name for name in children if not name.startswith(".") and name != "__MACOSX")
        found += [Path(folder, name) for name in names if not name.startswith(".")]
    files = sorted(file for file in found if file.suffix.lower() in suffixes)
    if not files:
        raise UserError(f"{root} holds no {', '.join(suffixes)} files. Check the path.")
    return files
