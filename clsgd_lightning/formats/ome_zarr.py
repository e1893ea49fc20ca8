"""OME-Zarr images and plates, and bare Zarr arrays, in a folder. Labels and all attributes pass through."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from clsgd_lightning.arrays import rounded
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import is_store
from clsgd_lightning.formats.lazy import reduced
from clsgd_lightning.formats.picture import Picture, guessed_axes

_DESCRIPTIONS = (".zarray", ".zattrs", "zarr.json")


@dataclass(frozen=True)
class ZarrSource:
    """levels: the paths in the store of an image's arrays, from the largest down."""

    root: Path
    levels: list[str]
    family = "ome_zarr"


def _picture(root: Path, levels: list[Any], names: Any) -> Picture:
    array, letters = (
        levels[0],
        "".join(str(name).upper() if str(name).lower() in "tczyx" else "S" for name in names or ()),
    )
    named = len(letters) == array.ndim and "Y" in letters and "X" in letters
    axes, colour = (letters, "channels") if named else (guessed_axes(array.shape), "unknown")
    metadata = dict.fromkeys(["Zarr attributes and labels", *["pyramid"] * (len(levels) > 1)])
    return Picture(array, axes, colour, None, metadata, ZarrSource(root, [level.path for level in levels]))


def _pictures(root: Path, node: Any) -> Iterator[Picture]:
    attributes = node.attrs.get("ome", node.attrs)
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
        yield from [_picture(root, [node], names)] if node.ndim > 1 else []
    elif scales := attributes.get("multiscales"):
        levels = [node[dataset["path"]] for dataset in scales[0]["datasets"]]
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in scales[0].get("axes", "tczyx")]
        yield _picture(root, levels, names)
    else:
        for name, child in sorted(node.members()):
            yield from [] if name in ("labels", "tables") else _pictures(root, child)


def read(path: Path, files: ExitStack) -> list[Picture]:
    return list(_pictures(path, zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")))


def _fill(level: Any, larger: Any, axes: str) -> None:
    """In whole planes, as many at once as a chunk is deep."""
    depths = level.shards or level.chunks
    steps = [
        length if letter in "YX" else depth for letter, length, depth in zip(axes, level.shape, depths, strict=True)
    ]
    factors = [max(1, round(big / small)) for big, small in zip(larger.shape, level.shape, strict=True)]
    for corner in product(*(range(0, length, step) for length, step in zip(level.shape, steps, strict=True))):
        own = [slice(at, min(at + step, length)) for at, step, length in zip(corner, steps, level.shape, strict=True)]
        spans = zip(own, factors, axes, strict=True)
        values = larger[tuple(slice(None) if a in "YX" else slice(s.start * f, s.stop * f) for s, f, a in spans)]
        shape = tuple(span.stop - span.start for span in own)
        level[tuple(own)] = values if values.shape == shape else rounded(reduced(values, shape), np.dtype(level.dtype))


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    root = pictures[0].source.root
    if path.exists() and not is_store(path):
        raise UserError(f"{path} exists, and is not a Zarr store. Choose another name.")
    replaced = {root / level for picture in pictures for level in picture.source.levels}

    def old_pixels(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if name not in _DESCRIPTIONS] if Path(folder) in replaced else []

    shutil.copytree(root, partial, ignore=old_pixels, copy_function=shutil.copyfile)
    for folder in (partial, *(child for child in partial.rglob("*") if child.is_dir())):
        folder.chmod(folder.stat().st_mode | 0o700)  # the input may be read-only
    for picture in pictures:
        larger = picture.array
        for name in picture.source.levels:
            _fill(
                level := zarr.open_array(zarr.storage.LocalStore(partial), path=name, mode="r+"), larger, picture.axes
            )
            larger = level
