"""Restoring one image file into another."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.compute.progress import file_progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.images.reading import open_pictures, read_image
from clsgd_lightning.formats.images.writing import check_format, write_image
from clsgd_lightning.formats.levels import grey_planes
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.formats.tables.frames import read_table
from clsgd_lightning.restoration.files import warn_of
from clsgd_lightning.restoration.inverse.images import restore_picture
from clsgd_lightning.restoration.options import Options


def read_plane(path: Path) -> np.ndarray:
    """A kernel or a mask, from an image or a table."""
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    if signal_of(path) == "points":
        return read_table(path)[0]
    page = read_image(path)[0]
    return grey_planes(page.pixels, page.colour)[0]


def restore_file(
    source: Path,
    target: Path,
    options: Options,
    blur: np.ndarray | float | None,
    mask: np.ndarray | None,
    upscale: int | None,
) -> None:
    with ExitStack() as files, file_progress(source) as progress:
        pictures = open_pictures(source, files)
        if upscale:  # their own metadata would state the old size
            pictures = [picture.as_meant() for picture in pictures]
        warn_of(check_format(target, pictures))
        planes = sum(picture.planes for picture in pictures)
        results = []
        for picture in pictures:
            restored = restore_picture(
                picture, options, blur, mask, upscale, part_of(progress, picture.planes / planes)
            )
            results.append(replace(picture, array=restored))
        write_image(target, results)
    stamp_result(target)
