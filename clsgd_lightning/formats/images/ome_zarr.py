"""Zarr stores in a folder: OME-Zarr images and plates, xarray's datasets, and bare arrays.

Only arrays that are known to be measurements are denoised. Labels, coordinates, flags and all attributes pass through.
"""

import base64
import re
import shutil
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.formats.folders import is_store
from clsgd_lightning.formats.images.axes import guessed_axes
from clsgd_lightning.formats.images.lazy import block_means, block_starts
from clsgd_lightning.formats.images.picture import Picture

_CHUNK_NAME = re.compile(r"c|(c\.)?\d+(\.\d+)*")
_MEASURED = re.compile(r"(raw|image|img|data|sci|science|volume|stack|movie)s?[_-]?\d*", re.I)
# By the CF conventions, these attributes name other variables that only describe this one.
_REFERENCES = ("coordinates", "bounds", "ancillary_variables", "cell_measures", "grid_mapping", "formula_terms")
_NOT_DATA_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings", "axis", "image-label")
_MEASUREMENT_ATTRIBUTES = ("units", "scale_factor", "standard_name", "_FillValue", "missing_value", "coordinates")
_DESCRIBES_ANOTHER = re.compile(
    r"(?<![a-z])(lat|lon|latitude|longitude|degrees?_(north|east)|err|error|uncertainty|variance|weights?|masks?"
    r"|flags?|quality|labels?|seg|segmentation)(?![a-z])",
    re.I,
)
_AXIS_LETTERS = {"time": "T", "channel": "C", **{letter: letter.upper() for letter in "tczyx"}}


@dataclass(frozen=True)
class ZarrSource:
    """levels: the paths in the store of an image's arrays, from the largest down."""

    root: Path
    levels: list[str]
    family = "ome_zarr"


def _dimension_names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _missing_values(array: Any) -> set[float]:
    """xarray keeps `_FillValue` as the fill value in format 2, and in format 3 as an attribute, floats in base64."""
    values = [array.attrs[name] for name in ("_FillValue", "missing_value") if name in array.attrs]
    if not values and (array.fill_value or "_ARRAY_DIMENSIONS" in array.attrs):
        values.append(array.fill_value)
    numbers = set()
    for value in values:
        if isinstance(value, str) and value.endswith("="):
            value = struct.unpack("<d", base64.b64decode(value))
        numbers.update(np.array(np.nan if value is None else value, float).ravel().tolist())
    return {number for number in numbers if np.isfinite(number)}


def _picture(root: Path, levels: list[Any], names: Any) -> Picture:
    array = levels[0]
    letters = "".join(_AXIS_LETTERS.get(str(name).lower(), "S") for name in names or ())
    if len(letters) == array.ndim and "Y" in letters and "X" in letters:
        axes = letters
        colour = "channels"
    else:
        axes = guessed_axes(array.shape)
        colour = "unknown"
    metadata = dict.fromkeys(["Zarr attributes and other arrays"])
    if len(levels) > 1:
        metadata["pyramid"] = None
    missing = _missing_values(array)
    if len(missing) > 1:
        raise UserError(f"{root / array.path} marks missing cells by several values. Make them one, or NaN.")
    return Picture(
        array,
        axes,
        colour,
        metadata=metadata,
        source=ZarrSource(root, [level.path for level in levels]),
        scale=(float(array.attrs.get("scale_factor", 1)), float(array.attrs.get("add_offset", 0))),
        no_data=next(iter(missing), None),
    )


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Array) and node.dtype.kind in "uif" and sum(side > 1 for side in node.shape) >= 2


def _measured(root: Path, group: Any, members: dict[str, Any]) -> list[Any]:
    """Returns a group's arrays of data: those that xarray or their names mark so, or else all if they are alike."""
    referenced = set()
    for node in (group, *members.values()):
        for attribute in _REFERENCES:
            referenced.update(str(node.attrs.get(attribute, "")).split())
    candidates = {}
    for name, node in members.items():
        description = f"{name} {node.attrs.get('standard_name', '')} {node.attrs.get('units', '')}"
        is_auxiliary = name in referenced or any(attribute in node.attrs for attribute in _NOT_DATA_ATTRIBUTES)
        if _is_image(node) and not is_auxiliary and not _DESCRIBES_ANOTHER.search(description):
            candidates[name] = node

    def is_variable(array: Any) -> bool:
        is_physical = array.dtype.kind == "f" or any(name in array.attrs for name in _MEASUREMENT_ATTRIBUTES)
        return bool(_dimension_names(array)) and is_physical

    known = [array for name, array in candidates.items() if _MEASURED.fullmatch(name) or is_variable(array)]
    if not known and len({array.dtype for array in candidates.values()}) > 1:
        example = root / next(iter(candidates.values())).path
        raise UserError(
            f"{root} does not say which of its arrays are measurements: {', '.join(candidates)}. "
            f"Give one as the input, such as {example}."
        )
    return known or list(candidates.values())


def _pictures(root: Path, group: Any, copied: list[str]) -> Iterator[Picture]:
    """`copied` collects the paths of images that pass through, other than OME's labels and tables."""
    attributes = group.attrs.get("ome", group.attrs)
    if "image-label" in attributes:
        copied.append(group.path or root.name)
        return
    members = {name: node for name, node in sorted(group.members()) if name not in ("labels", "tables")}
    pyramids = {scales["datasets"][0]["path"]: scales for scales in attributes.get("multiscales", ())}
    taken = []
    for scales in pyramids.values():
        paths = [dataset["path"] for dataset in scales["datasets"]]
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in scales.get("axes", "tczyx")]
        taken += [path.partition("/")[0] for path in paths]
        yield _picture(root, [group[path] for path in paths], names)
    for array in [] if pyramids else _measured(root, group, members):
        taken.append(array.basename)
        yield _picture(root, [array], _dimension_names(array))
    for name, node in members.items():
        if name in taken:
            continue
        if isinstance(node, zarr.Group) and not _DESCRIBES_ANOTHER.search(name):
            yield from _pictures(root, node, copied)
        elif _is_image(node) or isinstance(node, zarr.Group):
            copied.append(node.path)


def read(path: Path, files: ExitStack) -> list[Picture]:
    node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(node, zarr.Array):
        return [_picture(path, [node], _dimension_names(node))]
    copied: list[str] = []
    pictures = list(_pictures(path, node, copied))
    if not pictures:
        raise UserError(f"{path} holds no measured image. To denoise one of its arrays, give its folder as the input.")
    return [replace(picture, copied=tuple(copied)) for picture in pictures]


def _fill(level: Any, larger: Any, picture: Picture) -> None:
    """From the level above it, in whole planes, as many at once as a chunk is deep."""
    depths = level.shards or level.chunks
    spans = []
    for letter, length, depth in zip(picture.axes, level.shape, depths, strict=True):
        step = length if letter in "YX" else depth
        spans.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
    blocks = [block_starts(big, small) for big, small in zip(larger.shape, level.shape, strict=True)]
    for own in product(*spans):
        wanted = [(starts[span], factor) for (starts, factor), span in zip(blocks, own, strict=True)]
        values = larger[tuple(slice(starts[0], starts[-1] + factor) for starts, factor in wanted)]
        if larger.shape != level.shape:
            for axis, (starts, factor) in enumerate(wanted):
                length = factor if picture.no_data is None else 1  # a mean would blend the mark into measurements
                values = block_means(values, axis, starts - starts[0], length)
            values = rounded(values, np.dtype(level.dtype))
        level[own] = values


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    root = pictures[0].source.root
    if path.exists() and not is_store(path):
        raise UserError(f"{path} exists, and is not a Zarr store. Choose another name.")
    replaced = {root / level for picture in pictures for level in picture.source.levels}

    def old_pixels(folder: str, names: list[str]) -> list[str]:
        return list(filter(_CHUNK_NAME.fullmatch, names)) if Path(folder) in replaced else []

    shutil.copytree(root, partial, ignore=old_pixels, copy_function=shutil.copyfile)
    for folder in (partial, *(child for child in partial.rglob("*") if child.is_dir())):
        folder.chmod(folder.stat().st_mode | 0o700)  # the input may be read-only
    for picture in pictures:
        larger = picture.array
        for name in picture.source.levels:
            level = zarr.open_array(zarr.storage.LocalStore(partial), path=name, mode="r+")
            _fill(level, larger, picture)
            larger = level
