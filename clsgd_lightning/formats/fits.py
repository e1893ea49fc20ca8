"""FITS images and cubes, through astropy. Tables, and extensions that hold errors or flags, pass through."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from astropy.io import fits

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats import raw
from clsgd_lightning.formats.folders import UNSUPPORTED
from clsgd_lightning.formats.lazy import DiskArray
from clsgd_lightning.formats.picture import Picture

_NOT_MEASURED = re.compile(
    r"(^|_)(ERR|ERROR|I?VAR|VARIANCE|UNCERT|SIGMA|RMS|STAT|DQ|MASK|FLAGS?|BPM|WHT|WEIGHTS?|CON|CTX)(_|$)"
)


def read(path: Path, files: ExitStack) -> list[Picture]:
    stream, pictures = raw.opened(path, files), []
    with fits.open(path) as units:
        for unit in units:
            if isinstance(unit, fits.CompImageHDU):
                raise UserError(f"{path} is {UNSUPPORTED['.fz']}.")
            if not unit.is_image or len(unit.shape) < 2 or _NOT_MEASURED.search(unit.name):
                continue
            header, bits = unit.header, unit.header["BITPIX"]
            dtype = np.dtype("u1" if bits == 8 else f">{'i' if bits > 0 else 'f'}{abs(bits) // 8}")
            stored = DiskArray(stream, unit.fileinfo()["datLoc"], unit.shape, dtype)
            details = {"scale": (header.get("BSCALE", 1), header.get("BZERO", 0)), "no_data": header.get("BLANK")}
            pictures.append(raw.picture_in(stored, "YX".rjust(len(unit.shape), "I"), "fits", "FITS headers", **details))
    return pictures


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    raw.write_copy(partial, pictures)
    with fits.open(partial) as units:
        has_checksums = any("CHECKSUM" in unit.header or "DATASUM" in unit.header for unit in units)
    if has_checksums:
        with fits.open(partial, "update", do_not_scale_image_data=True) as units:
            for unit in units:
                unit.add_checksum()
    raw.zip_if_asked(partial, path)
