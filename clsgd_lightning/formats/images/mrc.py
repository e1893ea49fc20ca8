"""MRC volumes and stacks, through mrcfile."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from clsgd_lightning.formats.images import raw
from clsgd_lightning.formats.images.lazy import DiskArray, statistics_of
from clsgd_lightning.formats.images.picture import Picture

_MODE_AT = 12
_IMOD_STAMP = 1146047817
_IMOD_FIELDS_AT = 152
_IMOD_SIGNED_BYTES = 1


def _has_unsigned_bytes(header: Any) -> bool:
    """Mode 0 is signed by the standard of 2014. IMOD says otherwise in its flags, and older files by their maximum."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS_AT)
    if stamp == _IMOD_STAMP:
        return not flags & _IMOD_SIGNED_BYTES
    return bool(header.dmin >= 0 and header.dmax > 127)


def read(path: Path, files: ExitStack) -> list[Picture]:
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape = mrcfile.utils.data_shape_from_header(header)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if header.mode == 0 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    stored = DiskArray(raw.opened(path, files), header.nbytes + int(header.nsymbt), shape, dtype)
    return [raw.picture_in(stored, "SZYX"[-len(shape) :], "mrc", "MRC header", header.mode.dtype.byteorder)]


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    raw.write_copy(partial, pictures)
    if raw.is_retyped(pictures[0]):
        mode = np.array(mrcfile.utils.mode_from_dtype(pictures[0].dtype), f"{pictures[0].source.byte_order}i4")
        with partial.open("rb+") as written:
            written.seek(_MODE_AT)
            written.write(mode.tobytes())
    with mrcfile.mmap(partial, "r+", permissive=True) as file:
        header = file.header
        header.dmin, header.dmax, header.dmean, header.rms = statistics_of(pictures[0].array)
    raw.zip_if_asked(partial, path)
