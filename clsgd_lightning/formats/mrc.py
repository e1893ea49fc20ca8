"""MRC volumes and stacks, through mrcfile."""

import math
from contextlib import ExitStack
from pathlib import Path

import mrcfile
import numpy as np

from clsgd_lightning.formats import raw
from clsgd_lightning.formats.lazy import DiskArray, pages_of
from clsgd_lightning.formats.picture import Picture


def read(path: Path, files: ExitStack) -> list[Picture]:
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape, dtype = mrcfile.utils.data_shape_from_header(header), mrcfile.utils.data_dtype_from_header(header)
    stored = DiskArray(raw.opened(path, files), header.nbytes + int(header.nsymbt), shape, dtype)
    return [raw.picture_in(stored, "SZYX"[-len(shape) :], "mrc", "MRC header")]


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    raw.write_copy(partial, pictures)
    array = pictures[0].array
    pages = (page.astype(float) for page in pages_of(array, len(array.shape) - 2))
    lows, highs, means, variances = np.array([(x.min(), x.max(), x.mean(), x.var()) for x in pages]).T
    with mrcfile.mmap(partial, "r+", permissive=True) as file:
        header = file.header
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), means.mean()
        header.rms = math.sqrt(variances.mean() + means.var())
    raw.zip_if_asked(partial, path)
