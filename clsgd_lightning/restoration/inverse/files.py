"""Restoring one image file into another."""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import file_progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array, rounded
from clsgd_lightning.formats.folders import signal_of, suffix_of
from clsgd_lightning.formats.images.lazy import Mapped, scratch_array
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import Page, open_pictures, read_image
from clsgd_lightning.formats.images.retyping import holds, retyped
from clsgd_lightning.formats.images.tiff import voxel_size_of
from clsgd_lightning.formats.images.writing import check_format, write_image
from clsgd_lightning.formats.levels import full_scale, grey_planes
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.formats.tables.frames import read_table
from clsgd_lightning.restoration.files import Sample, warn_of
from clsgd_lightning.restoration.image.files import middle_plane
from clsgd_lightning.restoration.inverse.channels import Task
from clsgd_lightning.restoration.inverse.checks import Findings
from clsgd_lightning.restoration.inverse.images import restore_picture
from clsgd_lightning.restoration.inverse.pixels import enlarged
from clsgd_lightning.restoration.inverse.volumes import overflows
from clsgd_lightning.restoration.options import Options

_SAME_STEP = 0.1
_FLOAT = np.dtype(np.float32)


def _read(path: Path) -> tuple[np.ndarray, Page | None]:
    """The values, and the first page if they are an image's."""
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    if not _is_image(path):
        return read_table(path)[0], None
    pages = read_image(path)
    planes = [grey_planes(page.pixels, page.colour)[0] for page in pages]
    return (planes[0] if len(planes) == 1 else np.stack(planes)), pages[0]


def _is_image(path: Path) -> bool:
    if suffix_of(path) == ".npy":
        with suppress(ValueError, EOFError, SyntaxError):  # the table's reader has the better message
            return np.lib.format.open_memmap(path, mode="r").ndim > 2
    return signal_of(path) != "points"


def read_kernel(path: Path) -> np.ndarray:
    """In its stored units, which messages speak of. The last axis of an array is never one of colours."""
    if path.is_file() and suffix_of(path) == ".npy" and _is_image(path):
        return as_array(np.load(path)).astype(float)
    kernel, page = _read(path)
    return kernel.astype(float) * (1 if page is None else full_scale(page.pixels.dtype))


def require_same_voxels(source: Path, kernel: Path) -> None:
    """If both files state the size of their voxels."""
    if not _is_image(kernel):
        return
    with ExitStack() as files:
        own, others = (voxel_size_of(open_pictures(path, files)[0]) for path in (source, kernel))
    for axis in sorted(own.keys() & others.keys()):
        if not math.isclose(own[axis], others[axis], rel_tol=_SAME_STEP):
            raise UserError(
                f"{kernel} has steps of {others[axis]:.3g} µm along {axis}, and {source} of {own[axis]:.3g} µm. "
                "Resample the PSF to the image's voxels, or correct the sizes in the files."
            )


def read_mask(path: Path) -> np.ndarray:
    """A mask that was made with an eraser is in the alpha channel."""
    mask, page = _read(path)
    alpha = None if page is None else page.alpha
    return mask if alpha is None or not np.ptp(alpha) else alpha


def _in_a_type_that_holds_it(result: Any, dtype: np.dtype, target: Path, findings: Findings) -> Any:
    if overflows(result, dtype):
        cause = f"the brightest voxels are beyond {dtype}"
        if not holds(target, _FLOAT):
            raise UserError(f"{target} is not written, since {cause}. Use .tif or .npy, which hold floats.")
        findings.doubts.append(f"{target} holds float32, since {cause}.")
        return result
    return Mapped(result, lambda values: rounded(values, dtype), dtype)


def restore_file(
    source: Path,
    target: Path,
    options: Options,
    blur: np.ndarray | float | None,
    mask: np.ndarray | None,
    upscale: int | None,
    axes: str | None = None,
    draws: int = 0,
) -> tuple[Findings, Sample]:
    """Returns what was found, and the middle plane before and after, with the spread of so many draws of it."""
    findings = Findings()
    with ExitStack() as files, file_progress(source) as progress:
        pictures = [picture.named(axes) for picture in open_pictures(source, files)]
        if upscale:  # their own metadata would state the old size
            pictures = [picture.as_meant() for picture in pictures]
        warn_of(check_format(target, pictures))
        planes = sum(picture.planes for picture in pictures)
        results = []
        for picture in pictures:
            is_3d = isinstance(blur, np.ndarray) and blur.squeeze().ndim == 3
            out = scratch_array(picture.array.shape, _FLOAT, picture.planes, target.parent, files) if is_3d else None
            share = part_of(progress, picture.planes / planes)
            restored = restore_picture(picture, Task(options, findings), blur, mask, upscale, share, out)
            if is_3d:
                restored = _in_a_type_that_holds_it(restored, picture.dtype, target, findings)
            results.append(replace(picture, array=restored))
        results = retyped(results, pictures)
        sample = Sample(enlarged(middle_plane(pictures), upscale or 1), middle_plane(results), findings.noise)
        if draws:
            plane = Picture(middle_plane(pictures), "YXC", pictures[0].colour)
            drawn = [restore_picture(plane, Task(options, draw=seed), blur, mask, upscale) for seed in range(draws)]
            sample = replace(sample, spread=np.sqrt(np.var(drawn, axis=0, ddof=1, dtype=np.float32).mean(axis=2)))
        write_image(target, results)
    stamp_result(target)
    return findings, sample
